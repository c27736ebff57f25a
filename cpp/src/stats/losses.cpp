// The null law of the holdout randomisation test's total loss.
#include "random.hpp"
#include "stats/saddlepoint.hpp"
#include "support.hpp"
#include "tpcm/policy.hpp"
#include "tpcm/statistics.hpp"

namespace tpcm {
using namespace detail;
namespace {

/// The rows whose loss varies, with masses that sum to one.
struct Rows {
  explicit Rows(const LossTable& table) : width(table.changes.cols) {
    require_data(table.changes, "the loss changes");
    require_shape(table.masses, table.changes.rows, width, "the masses");
    require(1 <= width && width <= (1 << 20), "a loss table has 1 to 2^20 columns, not ", width);
    for (Index i = 0; i < table.changes.rows; ++i) {
      double total = 0, reach = 0;
      for (Index l = 0; l < width; ++l) {
        require(table.masses(i, l) >= 0 && std::isfinite(table.changes(i, l)), "row ", i,
                " has a negative mass, or a loss that is not finite");
        total += table.masses(i, l);
        reach = std::max(reach, std::abs(table.changes(i, l)));
      }
      require(std::abs(total - 1) < 1e-3, "the masses of row ", i, " sum to ", total, ", not to one");
      largest = std::max(largest, reach);
      for (Index l = 0; reach > 0 && l < width; ++l) {
        changes.push_back(table.changes(i, l));
        masses.push_back(table.masses(i, l) / total);
      }
    }
  }

  Index width;
  double largest = 0;
  std::vector<double> changes, masses;
};

/// A cell of Walker's alias table: a draw that lands here takes value[its fraction >= threshold].
struct Cell {
  double value[2];
  std::uint64_t threshold;
};

std::vector<Cell> alias_tables(const Rows& rows) {
  std::vector<Cell> cells(rows.changes.size());
  std::vector<double> share(rows.width);
  Indices small, large;
  for (Index first = 0; first < length(cells); first += rows.width) {
    small.clear();
    large.clear();
    for (Index l = 0; l < rows.width; ++l) {
      share[l] = rows.masses[first + l] * static_cast<double>(rows.width);
      cells[first + l] = {{rows.changes[first + l], rows.changes[first + l]}, 0};
      (share[l] < 1 ? small : large).push_back(l);
    }
    while (!small.empty() && !large.empty()) {
      const Index s = small.back(), l = large.back();
      small.pop_back();
      cells[first + s].threshold = static_cast<std::uint64_t>(std::max(share[s], 0.0) * 0x1p32);
      cells[first + s].value[1] = rows.changes[first + l];
      if ((share[l] -= 1 - share[s]) < 1) {
        large.pop_back();
        small.push_back(l);
      }
    }
  }
  return cells;
}

}  // namespace

Exceedances resample_losses(const LossTable& table, Index draws, Index stop_at, std::uint64_t seed,
                            const Context& context) {
  require(draws >= 1 && stop_at >= 0, "there must be at least one draw, and the stop must not be negative");
  const Rows rows(table);
  const std::vector<Cell> cells = alias_tables(rows);
  const auto width = static_cast<std::uint64_t>(rows.width);
  // A total that equals the observed one but for rounding counts against the finding.
  const double tie = 1e-10 * rows.largest;
  constexpr Index kBatch = 64;
  Exceedances result{0, 0};
  // Waves grow, so that little is drawn past an early stop. Each batch has its own stream.
  for (Index wave = stop_at > 0 ? 2 : 256; result.draws < draws; wave = std::min<Index>(2 * wave, 256)) {
    const Index first = result.draws / kBatch, count = std::min(wave, ceil_div(draws, kBatch) - first);
    std::vector<double> totals(count * kBatch);
    parallel_for(context, count, [&](Index batch, int) {
      Stream random(seed, first + batch);
      double sums[kBatch] = {};
      for (const Cell* row = cells.data(); row != cells.data() + cells.size(); row += width) {
        const auto look_up = [&](std::uint64_t bits) {
          const std::uint64_t place = bits * width;
          const Cell& cell = row[place >> 32];
          return cell.value[(place & 0xffffffffU) >= cell.threshold];
        };
        for (Index d = 0; d < kBatch; d += 2) {
          const std::uint64_t bits = random.bits();
          sums[d] += look_up(bits >> 32);
          sums[d + 1] += look_up(bits & 0xffffffffU);
        }
      }
      std::copy_n(sums, kBatch, &totals[batch * kBatch]);
    });
    for (const double total : totals) {
      result.count += total <= tie;
      if (++result.draws == draws || (stop_at > 0 && result.count == stop_at)) return result;
    }
  }
  return result;
}

double loss_statistic(const LossTable& table, Tail tail, const Context& context) {
  require_named(tail, Tail::saddlepoint, "Tail");
  Rows rows(table);
  // Each term becomes a row's mean change less its change. Their sum reaches `observed` in just the draws
  // whose total loss is at most the observed one. Their unit is the largest change, so that no power
  // overflows.
  for (double& change : rows.changes) change /= rows.largest;
  double observed = 0, variance = 0;
  for (Index first = 0; first < length(rows.changes); first += rows.width) {
    double mean = 0;
    for (Index l = first; l < first + rows.width; ++l) mean += rows.masses[l] * rows.changes[l];
    for (Index l = first; l < first + rows.width; ++l) {
      rows.changes[l] = mean - rows.changes[l];
      variance += rows.masses[l] * rows.changes[l] * rows.changes[l];
    }
    observed += mean;
  }
  if (!(variance > 0)) return NAN;
  if (tail == Tail::normal) return observed / std::sqrt(variance);
  const auto cgf = [&](double t, bool) {
    poll(context);
    Cumulants k;
    for (Index first = 0; first < length(rows.changes); first += rows.width) {
      Moments term;
      for (Index l = first; l < first + rows.width; ++l) {
        term.add(rows.changes[l], rows.masses[l] * std::exp(t * rows.changes[l]));
      }
      k.value += std::log(term.mass);
      term.add_to(k);
    }
    return k;
  };
  return saddlepoint(observed, variance, 2, {Policy{}.few_jumps, 1}, cgf).z;
}

}  // namespace tpcm
