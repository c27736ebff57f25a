#include "tpcm/local_calls.hpp"

#include <cstring>
#include <numeric>
#include <utility>

#include "genotypes/calls.hpp"
#include "genotypes/quads.hpp"

namespace tpcm {
using namespace detail;
namespace {

/// The rows of a panel stay in the cache while all quads pass over them.
constexpr Index kPanelOfCalls = 2048;
/// So many of them stay in the first cache while they are turned from columns into rows, or back.
constexpr Index kTurnedRows = 128;

Index whole(Index count, Index unit) { return ceil_div(count, unit) * unit; }

/// Four variants' bytes of a file, as a quad in which 3 is missing.
void make_quad(const std::uint8_t* const (&from)[4], std::uint32_t flips, Index bytes, std::uint8_t* to) {
  const std::uint8_t* __restrict p = from[0], * __restrict q = from[1];
  const std::uint8_t* __restrict r = from[2], * __restrict s = from[3];
  for (Index b = 0; b < bytes; ++b) {
    const std::uint32_t codes = p[b] | q[b] << 8 | r[b] << 16 | std::uint32_t{s[b]} << 24;
    const std::uint32_t low = codes & 0x55555555, high = codes >> 1 & 0x55555555;
    const std::uint32_t two = ~(low ^ flips) & ~(high ^ flips) & 0x55555555;
    std::uint32_t word = (low ^ high) | (two | (low & ~high)) << 1;
    // Transposes four by four pairs of bits.
    std::uint32_t swapped = (word ^ word >> 6) & 0x00CC00CC;
    word ^= swapped ^ swapped << 6;
    swapped = (word ^ word >> 12) & 0x0000F0F0;
    word ^= swapped ^ swapped << 12;
    std::memcpy(to + 4 * b, &word, 4);
  }
}

/// For each quad and each of its bytes, the sums of the vectors over the rows with that byte.
Aligned<double> bins(const std::vector<std::uint8_t>& quads, Matrix<const double> vectors,
                     const Kernels& simd) {
  const Index stride = whole(vectors.rows, kVectorBytes), count = length(quads) / stride;
  const Index width = whole(vectors.cols, kEntryUnit), size = kQuadBytes * width;
  Aligned<double> tables(whole(count, kQuadsAtOnce) * size), panel(kPanelOfCalls * width);
  for (Index row = 0; row < vectors.rows; row += kPanelOfCalls) {
    const Index rows = std::min(kPanelOfCalls, vectors.rows - row);
    for (Index first = 0; first < rows; first += kTurnedRows) {
      for (Index t = 0; t < vectors.cols; ++t) {
        const double* from = &vectors(row, t);
        for (Index i = first; i < std::min(first + kTurnedRows, rows); ++i)
          panel[i * width + t] = from[i * vectors.row_stride];
      }
    }
    for (Index q = 0; q < count; q += kQuadsAtOnce) {
      const std::uint8_t* bytes[kQuadsAtOnce];
      for (Index k = 0; k < kQuadsAtOnce; ++k) bytes[k] = &quads[std::min(q + k, count - 1) * stride + row];
      simd.bin_rows(bytes, rows, panel.data(), width, &tables[q * size]);
    }
  }
  return tables;
}

}  // namespace

LocalCalls::LocalCalls(const Packed& genotypes, Span<const Index> samples, Span<const std::uint8_t> flipped,
                       const Context& context)
    : rows_(samples.size), stride_(whole(samples.size, kVectorBytes)) {
  check_calls(genotypes);
  require_indices(samples, genotypes.samples, "samples");
  require(samples.size >= 1, "local calls need at least one sample");
  require_size(flipped, genotypes.bytes.rows, "the flips");
  gaps_.resize(flipped.size);
  quads_.resize(stride_ * n_quads());
  const auto [least, most] = std::minmax_element(samples.begin(), samples.end());
  const Index first_byte = *least / 4, bytes = *most / 4 + 1 - first_byte;
  const auto is_break = [](Index a, Index b) { return b != a + 1; };
  const bool is_run = std::adjacent_find(samples.begin(), samples.end(), is_break) == samples.end();
  const std::vector<std::uint8_t> no_copies(bytes, 0xFF);
  Scratch scratch(context);
  parallel_for(context, n_quads(), [&](Index q, int worker) {
    const std::uint8_t* from[4];
    std::uint32_t flips = 0;
    for (Index k = 0, j = 4 * q; k < 4; ++k, ++j) {
      from[k] = j < cols() ? variant(genotypes, j) + first_byte : no_copies.data();
      if (j < cols() && flipped[j]) flips |= 0xFFU << 8 * k;
    }
    std::uint8_t *const all = scratch.get<std::uint8_t>(worker, 4 * bytes), *const own = &quads_[q * stride_];
    make_quad(from, flips, bytes, all);
    const Index n = rows_, skipped = 4 * first_byte, *const listed = samples.data;
    if (is_run) std::memcpy(own, all + listed[0] - skipped, n);
    for (Index i = is_run ? n : 0; i < n; ++i) own[i] = all[listed[i] - skipped];
    for (Index i = 0; i < n; i += 8) {
      std::uint64_t word;
      std::memcpy(&word, own + i, 8);
      for (std::uint64_t gaps = word & word >> 1 & 0x5555555555555555; gaps != 0; gaps &= gaps - 1) {
        const int bit = __builtin_ctzll(gaps);
        gaps_[4 * q + bit % 8 / 2].push_back({i + bit / 8, 0});
        own[i + bit / 8] ^= static_cast<std::uint8_t>(3 << bit % 8);
      }
    }
  });
}

bool LocalCalls::has_gaps() const {
  return std::any_of(gaps_.begin(), gaps_.end(), [](const auto& own) { return !own.empty(); });
}

void LocalCalls::impute(Matrix<const double> weights, Span<const double> centre, const Context& context) {
  require_shape(weights, cols(), cols(), "the weights");
  fill_gaps(&weights, centre, context);
}

void LocalCalls::fill(Span<const double> centre, const Context& context) {
  fill_gaps(nullptr, centre, context);
}

void LocalCalls::fill_gaps(const Matrix<const double>* weights, Span<const double> centre,
                           const Context& context) {
  const Index m = cols(), quads = n_quads();
  require_size(centre, m, "the centres");
  if (!has_gaps()) return;
  std::vector<std::uint8_t> by_row(stride_ * quads);
  for (Index first = 0; first < stride_; first += kVectorBytes) {
    for (Index q = 0; q < quads; ++q) {
      const std::uint8_t* from = quad(q) + first;
      std::uint8_t* to = &by_row[first * quads + q];
      for (Index i = 0; i < kVectorBytes; ++i) to[i * quads] = from[i];
    }
  }

  // Row i's gaps are in_rows[start[i]] up to in_rows[start[i + 1]].
  struct Entry {
    Index column;
    double filling;
  };
  Indices start(rows_ + 1, 0);
  for (const auto& own : gaps_) {
    for (const Gap& gap : own) ++start[gap.row + 1];
  }
  std::partial_sum(start.begin(), start.end(), start.begin());
  std::vector<Entry> in_rows(start.back());
  const auto list_by_row = [&] {
    Indices next = start;
    for (Index j = 0; j < m; ++j) {
      for (const Gap& gap : gaps_[j]) in_rows[next[gap.row]++] = {j, gap.filling};
    }
  };
  if (weights) list_by_row();

  const Kernels& simd = kernels(context);
  Aligned<double> counts(4 * kQuadBytes),
      with_calls(m * 4 * quads);  // row j: column j's fillings times all calls
  for (Index k = 0; k < length(counts); ++k) counts[k] = count_in(static_cast<int>(k / 4), k);
  parallel_for(context, m, [&](Index j, int) {
    Aligned<double> slopes(4 * quads);
    double intercept = centre[j];
    for (Index k = 0; k < m && weights; ++k) intercept -= (slopes[k] = (*weights)(j, k)) * centre[k];
    for (Index g = 0; g < length(gaps_[j]); ++g) {
      Gap& gap = gaps_[j][g];
      const Index later = gaps_[j][std::min(g + 4, length(gaps_[j]) - 1)].row;
      for (const Index q : {Index{0}, quads - 1}) __builtin_prefetch(&by_row[later * quads + q]);
      __builtin_prefetch(in_rows.data() + start[later]);
      const std::uint8_t* row = &by_row[gap.row * quads];
      double value = intercept + (weights ? simd.row_dot(row, quads, counts.data(), slopes.data()) : 0);
      for (Index e = start[gap.row]; e < start[gap.row + 1] && weights; ++e) {
        value += slopes[in_rows[e].column] * centre[in_rows[e].column];
      }
      gap.filling = std::clamp(value, 0.0, 2.0);
      simd.row_add(row, quads, counts.data(), gap.filling, &with_calls[4 * j * quads]);
    }
  });

  list_by_row();
  filling_products_.assign(m * m, 0);
  for (Index i = 0; i < rows_; ++i) {
    for (Index e = start[i]; e < start[i + 1]; ++e) {
      double* sums = &filling_products_[in_rows[e].column * m];
      for (Index f = start[i]; f <= e; ++f)
        sums[in_rows[f].column] += in_rows[e].filling * in_rows[f].filling;
    }
  }
  for (Index j = 0; j < m; ++j) {
    for (Index k = 0; k <= j; ++k) {
      filling_products_[j * m + k] += with_calls[4 * j * quads + k] + with_calls[4 * k * quads + j];
      filling_products_[k * m + j] = filling_products_[j * m + k];
    }
  }
}

void LocalCalls::gram(Span<const Index> which, Matrix<double> out, const Context& context) const {
  constexpr Index kColumnsPerTask = 96;
  const Index m = cols();
  require_indices(which, m, "the rows of the Gram matrix");
  require_shape(out, which.size, m, "the output");
  // Those columns lead, so that only the products from the diagonal down are needed.
  Indices order(which.begin(), which.end());
  std::vector<bool> leads(m);
  for (const Index j : which) {
    require(!leads[j], "row ", j, " of the Gram matrix is listed twice");
    leads[j] = true;
  }
  for (Index j = 0; j < m; ++j) {
    if (!leads[j]) order.push_back(j);
  }
  const Kernels& simd = kernels(context);
  Scratch scratch(context);
  Indices sums(which.size * m);
  for (Index row = 0; row < stride_ && which.size > 0; row += kPanelOfCalls) {
    const Index rows = std::min(kPanelOfCalls, stride_ - row);
    std::int8_t* counts = scratch.get<std::int8_t>(0, m * rows);
    for (Index k = 0; k < m; ++k)
      simd.quad_counts(quad(order[k] / 4) + row, order[k] % 4, rows, counts + k * rows);
    parallel_blocks(context, which.size, kColumnsPerTask, [&](Index first, Index count, int) {
      simd.call_gram(counts + first * rows, m - first, count, rows, &sums[first * m + first], m);
    });
  }
  parallel_blocks(context, which.size, kColumnsPerTask, [&](Index first, Index count, int) {
    for (Index b = 0; b < m; ++b) {
      for (Index a = first; a < first + count; ++a) {
        const double filled = filling_products_.empty() ? 0 : filling_products_[order[a] * m + order[b]];
        out(a, order[b]) = static_cast<double>(sums[std::min(a, b) * m + std::max(a, b)]) + filled;
      }
    }
  });
}

void LocalCalls::scores(Matrix<const double> vectors, Matrix<double> out, const Context& context) const {
  require_shape(vectors, rows_, vectors.cols, "the vectors");
  require_shape(out, cols(), vectors.cols, "the output");
  parallel_blocks(context, vectors.cols, kWidestEntry, [&](Index first, Index count, int) {
    const Index width = whole(count, kEntryUnit);
    const Matrix<const double> own{&vectors(0, first), rows_, count, vectors.row_stride, vectors.col_stride};
    Aligned<double> tables = bins(quads_, own, kernels(context)), sums(4 * width);
    for (Index j = 0; j < cols(); ++j) {
      if (j % 4 == 0) fold(&tables[j / 4 * kQuadBytes * width], width, 2, sums.data());
      for (Index t = 0; t < count; ++t) out(j, first + t) = sums[j % 4 * width + t];
    }
    for (Index t = 0; t < count; ++t) {
      for (Index j = 0; j < cols(); ++j) {
        double sum = 0;
        for (const Gap& gap : gaps_[j]) sum += gap.filling * own(gap.row, t);
        out(j, first + t) += sum;
      }
    }
  });
}

void LocalCalls::add_combined(Matrix<const double> weights, Matrix<double> out,
                              const Context& context) const {
  require_shape(weights, cols(), weights.cols, "the weights");
  require_shape(out, rows_, weights.cols, "the output");
  const Kernels& simd = kernels(context);
  parallel_blocks(context, weights.cols, kWidestEntry, [&](Index first, Index count, int) {
    const Index width = whole(count, kEntryUnit), size = kQuadBytes * width;
    Indices used;  // the quads with any weight
    Aligned<double> tables, panel(kPanelOfCalls * width);
    tables.reserve(whole(n_quads(), kQuadsAtOnce) * size);
    for (Index q = 0; q < n_quads(); ++q) {
      std::vector<double> own(4 * width);
      for (Index j = 4 * q; j < std::min(4 * q + 4, cols()); ++j) {
        for (Index t = 0; t < count; ++t) own[j % 4 * width + t] = weights(j, first + t);
      }
      if (std::all_of(own.begin(), own.end(), [](double weight) { return weight == 0; })) continue;
      used.push_back(q);
      tables.resize(length(used) * size);
      tabulate(own.data(), width, &tables[(length(used) - 1) * size]);
    }
    used.resize(whole(length(used), kQuadsAtOnce));
    tables.resize(length(used) * size);
    for (Index row = 0; row < rows_; row += kPanelOfCalls) {
      const Index rows = std::min(kPanelOfCalls, rows_ - row);
      std::fill(panel.begin(), panel.end(), 0.0);
      for (Index u = 0; u < length(used); u += kQuadsAtOnce) {
        const std::uint8_t* bytes[kQuadsAtOnce];
        for (Index k = 0; k < kQuadsAtOnce; ++k) bytes[k] = quad(used[u + k]) + row;
        simd.look_up_rows(bytes, rows, &tables[u * size], width, panel.data());
      }
      for (Index start = 0; start < rows; start += kTurnedRows) {
        for (Index t = 0; t < count; ++t) {
          double* to = &out(row, first + t);
          for (Index i = start; i < std::min(start + kTurnedRows, rows); ++i)
            to[i * out.row_stride] += panel[i * width + t];
        }
      }
    }
    for (Index t = first; t < first + count; ++t) {
      for (Index j = 0; j < cols(); ++j) {
        const double weight = weights(j, t);
        if (weight == 0) continue;
        for (const Gap& gap : gaps_[j]) out(gap.row, t) += gap.filling * weight;
      }
    }
  });
}

void LocalCalls::bend_sums(Span<const double> vector, Matrix<double> out, const Context& context) const {
  require_size(vector, rows_, "the vector");
  require_shape(out, cols(), 3, "the output");
  std::vector<double> sides(2 * rows_, 1.0);  // ones, and the vector
  std::copy(vector.begin(), vector.end(), sides.begin() + rows_);
  Aligned<double> tables =
      bins(quads_, column_major(std::as_const(sides).data(), rows_, 2), kernels(context));
  double sums[4 * kEntryUnit];
  for (Index j = 0; j < cols(); ++j) {
    if (j % 4 == 0) fold(&tables[j / 4 * kQuadBytes * kEntryUnit], kEntryUnit, 0, sums);
    out(j, 0) = out(j, 1) = sums[j % 4 * kEntryUnit];
    out(j, 2) = sums[j % 4 * kEntryUnit + 1];
    for (const Gap& gap : gaps_[j]) {
      const double bend = gap.filling * (2 - gap.filling);
      out(j, 0) += bend;
      out(j, 1) += bend * bend;
      out(j, 2) += bend * vector[gap.row];
    }
  }
}

void LocalCalls::columns(Span<const Index> which, bool filled, Index step, Matrix<double> out) const {
  require_indices(which, cols(), "the columns");
  require(step >= 1, "the step between rows must be at least 1");
  require_shape(out, ceil_div(rows_, step), which.size, "the output");
  for (Index c = 0; c < which.size; ++c) {
    const Index j = which[c], n = out.rows, stride = out.row_stride;
    const std::uint8_t* __restrict bytes = quad(j / 4);
    double* __restrict to = &out(0, c);
    for (Index i = 0; i < n; ++i) to[i * stride] = count_in(bytes[i * step], j);
    for (const Gap& gap : gaps_[j]) {
      if (gap.row % step == 0) out(gap.row / step, c) = filled ? gap.filling : NAN;
    }
  }
}

}  // namespace tpcm
