#include <numeric>

#include "columns/columns.hpp"

namespace tpcm::detail {
namespace {

class DosageColumns final : public Columns {
 public:
  DosageColumns(const Dosages& dosages, Span<const Index> samples, Span<const std::uint8_t> flipped,
                const Context& context)
      : Columns(samples, dosages.cols, flipped, dosages.rows), entries_(stride_ * cols(), kNone) {
    const bool is_run = is_one_run(samples);
    parallel_for(context, cols(), [&](Index j, int) {
      std::vector<std::uint16_t> gathered(is_run ? 0 : rows_);
      for (Index i = 0; i < length(gathered); ++i) gathered[i] = dosages(j, samples[i]);
      const std::uint16_t* __restrict from = is_run ? &dosages(j, samples[0]) : gathered.data();
      std::int16_t* __restrict to = column(j);
      const int sign = flipped[j] ? -1 : 1;
      const Index n = rows_;
      std::uint16_t beyond = 0;
      for (Index i = 0; i < n; ++i) {
        to[i] = static_cast<std::int16_t>(sign * (from[i] - kOneAllele));
        beyond |= from[i] > 2 * kOneAllele;
      }
      for (Index i = 0; i < n && beyond; ++i) {
        if (from[i] <= 2 * kOneAllele) continue;
        gaps_[j].push_back({i, 0});
        to[i] = kNone;
      }
    });
  }

  std::unique_ptr<Columns> with_bends(Span<const Index> which, const Context&) const override {
    require_indices(which, cols(), "the columns");
    auto both = std::make_unique<DosageColumns>(*this);
    both->entries_.resize(stride_ * (cols() + which.size));
    for (const Index j : which) {
      std::int16_t* to = both->column(both->cols());
      const std::int16_t* from = column(j);
      // x (2 - x) - 1 is minus the square of x - 1.
      for (Index i = 0; i < stride_; ++i)
        to[i] = static_cast<std::int16_t>(-((from[i] * from[i] + kOneAllele / 2) / kOneAllele));
      both->gaps_.push_back(gaps_[j]);
      for (Gap& gap : both->gaps_.back()) gap.filling = count_of(to[gap.row]);
    }
    return both;
  }

  void decode(Index j, Index first, Index count, float* out, const Kernels& simd) const override {
    simd.dosage_counts(column(j) + first, count, out);
  }

 private:
  static constexpr std::int16_t kNone = -kOneAllele;

  static float count_of(std::int16_t entry) { return static_cast<float>(entry + kOneAllele) / kOneAllele; }
  std::int16_t* column(Index j) { return entries_.data() + j * stride_; }
  const std::int16_t* column(Index j) const { return entries_.data() + j * stride_; }

  void fill_gaps(Matrix<const double> weights, Span<const double> centre, const Context& context) override {
    const auto fill = [&](Index j, Gap& gap, double value) {
      const auto entry =
          static_cast<std::int16_t>(std::lround((std::clamp(value, 0.0, 2.0) - 1) * kOneAllele));
      gap.filling = count_of(column(j)[gap.row] = entry);
    };
    const Index m = cols(), width = whole(m, kTile);
    if (weights.rows == 0) {
      for (Index j = 0; j < m; ++j) {
        for (Gap& gap : gaps_[j]) fill(j, gap, centre[j]);
      }
      return;
    }
    const Kernels& simd = kernels(context);
    Aligned<double> slopes(m * width), centred(kVectorBytes * width);  // both by rows
    for (Index e = 0; e < m * m; ++e) slopes[e / m * width + e % m] = weights(e / m, e % m);
    Indices next(m, 0);
    std::vector<std::pair<Index, Gap*>> here;
    for (Index first = 0; first < rows_; first += kVectorBytes) {
      here.clear();
      for (Index j = 0; j < m; ++j) {
        for (Index& g = next[j]; g < length(gaps_[j]) && gaps_[j][g].row < first + kVectorBytes; ++g)
          here.emplace_back(j, &gaps_[j][g]);
      }
      for (Index j = 0; j < m && !here.empty(); ++j) {
        for (Index i = 0; i < kVectorBytes; ++i)
          centred[i * width + j] = count_of(column(j)[first + i]) - centre[j];
      }
      for (const auto& [j, gap] : here) centred[(gap->row - first) * width + j] = 0;
      for (const auto& [j, gap] : here) {
        double sum = 0;
        simd.inner_products(&centred[(gap->row - first) * width], 1, &slopes[j * width], 1, width, &sum);
        fill(j, *gap, centre[j] + sum);
      }
    }
  }

  /// In whole numbers, which double precision holds exactly for up to 2^23 rows.
  void multiply(const Indices& order, Matrix<double> out, const Context& context) const override {
    const Index m = cols();
    const Kernels& simd = kernels(context);
    std::vector<double> sums(out.rows * m), totals(m);
    parallel_blocks(context, out.rows, kGramColumns, [&](Index first, Index count, int) {
      std::vector<const std::int16_t*> x(m - first);
      for (Index row = 0; row < stride_; row += kGramRows) {
        for (Index k = first; k < m; ++k) x[k - first] = column(order[k]) + row;
        simd.dosage_gram(x.data(), m - first, count, std::min(kGramRows, stride_ - row),
                         &sums[first * m + first], m);
      }
    });
    parallel_blocks(context, m, kGramColumns, [&](Index first, Index count, int) {
      for (Index k = first; k < first + count; ++k) {
        for (Index row = 0; row < stride_; row += kGramRows) {
          const std::int16_t* from = column(order[k]) + row;
          totals[k] += std::accumulate(from, from + std::min(kGramRows, stride_ - row), 0);
        }
      }
    });
    for (Index a = 0; a < out.rows; ++a) {
      for (Index b = 0; b < m; ++b) {
        const double centred = sums[std::min(a, b) * m + std::max(a, b)] / kOneAllele;
        out(a, order[b]) = (centred + totals[a] + totals[b]) / kOneAllele + static_cast<double>(stride_);
      }
    }
  }

  Aligned<std::int16_t> entries_;  // by columns: x - 1, in units of 1 / kOneAllele
};

}  // namespace

std::unique_ptr<Columns> dosage_columns(const Dosages& dosages, Span<const Index> samples,
                                        Span<const std::uint8_t> flipped, const Context& context) {
  require_data(dosages, "the dosages");
  require(dosages.col_stride == 1 || dosages.cols == 1, "each variant's dosages must be contiguous");
  return std::make_unique<DosageColumns>(dosages, samples, flipped, context);
}

}  // namespace tpcm::detail
