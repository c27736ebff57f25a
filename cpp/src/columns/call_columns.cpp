#include "columns/call_columns.hpp"

#include <cstring>

#include "columns/quads.hpp"
#include "genotypes/calls.hpp"

namespace tpcm::detail {
namespace {

/// The rows of a panel stay in the cache while all quads pass over them.
constexpr Index kPanelOfCalls = 2048;
/// So many of them stay in the first cache while they are turned into columns.
constexpr Index kTurnedRows = 128;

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
Aligned<double> bins(const std::vector<const std::uint8_t*>& quads, Matrix<const double> vectors,
                     const Kernels& simd) {
  const Index count = length(quads), width = whole(vectors.cols, kEntryBytes / 8), size = kQuadBytes * width;
  Aligned<double> tables(whole(count, kQuadsAtOnce) * size), panel(kPanelOfCalls * width);
  for (Index row = 0; row < vectors.rows; row += kPanelOfCalls) {
    const Index rows = std::min(kPanelOfCalls, vectors.rows - row);
    const bool is_panel = vectors.col_stride == 1 && vectors.row_stride == width && vectors.cols == width;
    for (Index i = 0; i < rows && !is_panel; ++i) {
      for (Index t = 0; t < vectors.cols; ++t) panel[i * width + t] = vectors(row + i, t);
    }
    for (Index q = 0; q < count; q += kQuadsAtOnce) {
      const std::uint8_t* bytes[kQuadsAtOnce];
      for (Index k = 0; k < kQuadsAtOnce; ++k) bytes[k] = quads[std::min(q + k, count - 1)] + row;
      simd.bin_rows(bytes, rows, is_panel ? &vectors(row, 0) : panel.data(), width, &tables[q * size]);
    }
  }
  return tables;
}

}  // namespace

std::unique_ptr<Columns> call_columns(const Packed& genotypes, Span<const Index> samples,
                                      Span<const std::uint8_t> flipped, const Context& context) {
  check_calls(genotypes);
  return std::make_unique<CallColumns>(genotypes, samples, flipped, context);
}

CallColumns::CallColumns(const Packed& genotypes, Span<const Index> samples, Span<const std::uint8_t> flipped,
                         const Context& context)
    : Columns(samples, genotypes.samples, flipped, genotypes.bytes.rows), quads_(stride_ * n_quads()) {
  const auto [least, most] = std::minmax_element(samples.begin(), samples.end());
  const Index first_byte = *least / 4, bytes = *most / 4 + 1 - first_byte;
  const bool is_run = is_one_run(samples);
  const std::vector<std::uint8_t> no_copies(bytes, 0xFF);
  Scratch scratch(context);
  parallel_for(context, n_quads(), [&](Index q, int worker) {
    const std::uint8_t* from[4];
    std::uint32_t flips = 0;
    for (Index k = 0, j = 4 * q; k < 4; ++k, ++j) {
      from[k] = j < cols() ? variant(genotypes, j) + first_byte : no_copies.data();
      if (j < cols() && flipped[j]) flips |= 0xFFU << 8 * k;
    }
    std::uint8_t* const packed = &quads_[q * stride_];
    const Index n = rows_, skipped = 4 * first_byte, *const listed = samples.data;
    if (is_run && listed[0] == skipped) {
      make_quad(from, flips, bytes, packed);
      std::fill(packed + n, packed + 4 * bytes, 0);
    } else {
      std::uint8_t* const all = scratch.get<std::uint8_t>(worker, 4 * bytes);
      make_quad(from, flips, bytes, all);
      for (Index i = 0; i < n; ++i) packed[i] = all[listed[i] - skipped];
    }
    std::uint8_t any = 0;
    for (Index i = 0; i < n; ++i) any |= packed[i] & packed[i] >> 1 & 0x55;
    for (Index i = 0; i < n && any; i += 8) {
      std::uint64_t word;
      std::memcpy(&word, packed + i, 8);
      for (std::uint64_t gaps = word & word >> 1 & 0x5555555555555555; gaps != 0; gaps &= gaps - 1) {
        const int bit = __builtin_ctzll(gaps);
        gaps_[4 * q + bit % 8 / 2].push_back({i + bit / 8, 0});
        packed[i + bit / 8] ^= static_cast<std::uint8_t>(3 << bit % 8);
      }
    }
  });
}

void CallColumns::decode(Index j, Index first, Index count, float* out, const Kernels& simd) const {
  simd.quad_counts(quad(j / 4) + first, j % 4, count, out);
  const auto is_before = [](const Gap& gap, Index row) { return gap.row < row; };
  auto gap = std::lower_bound(gaps_[j].begin(), gaps_[j].end(), first, is_before);
  for (; gap != gaps_[j].end() && gap->row < first + count; ++gap) out[gap->row - first] = gap->filling;
}

void CallColumns::multiply(const Indices& order, Matrix<double> out, const Context& context) const {
  // The kernel multiplies x - 1. A column of zeros goes first, whose products then undo that.
  const Index m = cols(), left = whole(1 + m, kGramLeft), right = whole(1 + out.rows, kGramRight);
  const std::vector<std::uint8_t> zeros(kGramRows);
  const Kernels& simd = kernels(context);
  Scratch scratch(context);
  std::int16_t* const lefts = scratch.get<std::int16_t>(0, (left + right) * kGramRows);
  std::int16_t* const rights = lefts + left / 2 * kGramRows;
  // Each task has so many columns on the right, and its sums in blocks of (kGramRight, kGramLeft).
  Aligned<std::int32_t> sums(whole(right, kGramColumns) * left);
  for (Index row = 0; row < stride_; row += kGramRows) {
    const Index rows = std::min(kGramRows, stride_ - row);
    const auto column = [&](Index k) -> QuadColumn {
      if (k == 0 || k > m) return {zeros.data(), 0};
      return {quad(order[k - 1] / 4) + row, order[k - 1] % 4};
    };
    for (Index k = 0; k < left; k += 2) simd.pair_up(column(k), column(k + 1), 1, rows, lefts + k / 2 * rows);
    for (Index pair = 0; pair < right / 2; ++pair) {
      const Index k = pair / 2 * 4 + pair % 2;
      simd.pair_up(column(k), column(k + 2), 2, rows, rights + pair * rows);
    }
    parallel_blocks(context, right, kGramColumns, [&](Index first, Index count, int) {
      simd.call_gram(lefts + first / 2 * rows, left - first, rights + first / 2 * rows, count, rows,
                     &sums[first * left]);
    });
  }
  const auto sum = [&](Index one, Index other) -> Index {
    const Index first = std::min(one, other) / kGramColumns * kGramColumns;
    const Index l = std::min(one, other) - first, k = std::max(one, other) - first;
    return sums[first * left + (k / kGramLeft * kGramColumns + l) * kGramLeft + k % kGramLeft];
  };
  Indices with_zeros(m);
  for (Index k = 0; k < m; ++k) with_zeros[k] = sum(0, 1 + k);
  parallel_blocks(context, out.rows, kGramColumns, [&](Index first, Index count, int) {
    for (Index b = 0; b < m; ++b) {
      for (Index a = first; a < first + count; ++a) {
        const double filled = filling_products_.empty() ? 0 : filling_products_[order[b] * m + order[a]];
        out(a, order[b]) =
            static_cast<double>(sum(1 + a, 1 + b) - with_zeros[a] - with_zeros[b] + stride_) + filled;
      }
    }
  });
}

void CallColumns::score(Span<const Index> which, Matrix<const double> vectors, Matrix<double> out,
                        const Context& context) const {
  std::vector<const std::uint8_t*> used;
  Indices number(n_quads(), -1);
  for (const Index j : which) {
    if (number[j / 4] >= 0) continue;
    number[j / 4] = length(used);
    used.push_back(quad(j / 4));
  }
  parallel_blocks(context, vectors.cols, kWidestEntry, [&](Index first, Index count, int) {
    const Index width = whole(count, kEntryBytes / 8);
    const Matrix<const double> batch{&vectors(0, first), rows_, count, vectors.row_stride,
                                     vectors.col_stride};
    Aligned<double> tables = bins(used, batch, kernels(context)), sums(4 * width * used.size());
    for (Index u = 0; u < length(used); ++u)
      fold(&tables[u * kQuadBytes * width], width, &sums[4 * u * width]);
    for (Index c = 0; c < which.size; ++c) {
      double totals[kWidestEntry];
      std::copy_n(&sums[(4 * number[which[c] / 4] + which[c] % 4) * width], count, totals);
      for (const Gap& gap : gaps_[which[c]]) {
        for (Index t = 0; t < count; ++t) totals[t] += gap.filling * batch(gap.row, t);
      }
      for (Index t = 0; t < count; ++t) out(c, first + t) = totals[t];
    }
  });
}

Singles CallColumns::combine(Matrix<const double> weights, const Kernels& simd) const {
  Singles out(rows_, weights.cols);
  for (Index first = 0; first < weights.cols; first += kWidestEntry) {
    const Index count = std::min(kWidestEntry, weights.cols - first), quads = whole(n_quads(), kQuadsAtOnce);
    const Index width = whole(count, kEntryBytes / 4), size = kQuadBytes * width;
    Aligned<float> tables(quads * size), panel(kPanelOfCalls * width), by_variant(4 * quads * width);
    for (Index j = 0; j < cols(); ++j) {
      for (Index t = 0; t < count; ++t) by_variant[j * width + t] = static_cast<float>(weights(j, first + t));
    }
    for (Index q = 0; q < n_quads(); ++q) tabulate(&by_variant[4 * q * width], width, &tables[q * size]);
    for (Index row = 0; row < stride_; row += kPanelOfCalls) {
      const Index rows = std::min(kPanelOfCalls, stride_ - row);
      std::fill(panel.begin(), panel.end(), 0.0F);
      for (Index q = 0; q < quads; q += kQuadsAtOnce) {
        const std::uint8_t* bytes[kQuadsAtOnce];
        for (Index k = 0; k < kQuadsAtOnce; ++k) bytes[k] = quad(std::min(q + k, n_quads() - 1)) + row;
        simd.look_up_rows(bytes, rows, &tables[q * size], width, panel.data());
      }
      for (Index start = 0; start < rows; start += kTurnedRows) {
        for (Index t = 0; t < count; ++t) {
          float* to = out.col(first + t) + row;
          for (Index i = start; i < std::min(start + kTurnedRows, rows); ++i) to[i] = panel[i * width + t];
        }
      }
    }
    for (Index t = 0; t < count; ++t) {
      float* to = out.col(first + t);
      for (Index j = 0; j < cols(); ++j) {
        const float weight = by_variant[j * width + t];
        if (weight == 0) continue;
        for (const Gap& gap : gaps_[j]) to[gap.row] += gap.filling * weight;
      }
    }
  }
  return out;
}

}  // namespace tpcm::detail
