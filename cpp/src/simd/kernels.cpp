// Compiled once for each instruction set.
#include "simd/columns.hpp"
#include "simd/dosages.hpp"
#include "simd/gram.hpp"
#include "simd/packed.hpp"
#include "simd/products.hpp"
#include "simd/quads.hpp"
#include "simd/singles.hpp"
#include "simd/sweeps.hpp"
#include "simd/trees.hpp"

namespace tpcm::detail::TPCM_ISA {
namespace {

template <class T>
bool any_conditionals(const ChainView<T>& view, const Tile& tile, const QueryPlan& plan, const Output& out) {
  return with_chain(
      view, [&](auto tag) { return conditionals<typename decltype(tag)::type>(view, tile, plan, out); });
}

double any_expectations(const ChainView<float>& view, const Tile& tile, float* counts) {
  return with_chain<true>(
      view, [&](auto tag) { return expectations<typename decltype(tag)::type>(view, tile, counts); });
}

void any_log_likelihood(const ChainView<double>& view, const Tile& tile, double* out) {
  with_chain(view, [&](auto tag) { return log_likelihood<typename decltype(tag)::type>(view, tile, out); });
}

void any_posteriors(const ChainView<double>& view, const Tile& tile, const Output& out) {
  with_chain(view, [&](auto tag) { return posteriors<typename decltype(tag)::type>(view, tile, out); });
}

void any_draw_states(const ChainView<double>& view, const Tile& tile, const DrawPlan& plan) {
  with_chain(view, [&](auto tag) { return draw_states<typename decltype(tag)::type>(view, tile, plan); });
}

}  // namespace

const Kernels kKernels = {any_expectations,
                          any_log_likelihood,
                          any_posteriors,
                          any_conditionals<float>,
                          any_conditionals<double>,
                          any_draw_states,
                          run_trees,
                          integrate,
                          packed_dot,
                          packed_dots,
                          packed_add,
                          packed_count,
                          kinship_count,
                          kinship_overlap,
                          count_masks,
                          pair_up,
                          call_gram,
                          dosage_gram,
                          quad_counts,
                          dosage_counts,
                          single_combine,
                          bend_sums,
                          bin_rows,
                          look_up_rows,
                          row_dot,
                          row_add,
                          inner_products,
                          combine_columns,
                          product_sums,
                          term_scores<false>,
                          term_scores<true>,
                          residual_sums,
                          slope_changes,
                          feature_sums,
                          logistic,
                          normal_cdfs,
                          add_by_tiles,
                          add_by_dots,
                          add_by_columns,
                          substitute,
                          dosage_dots,
                          dosage_add,
                          dosage_tally,
                          dosage_encode};

}  // namespace tpcm::detail::TPCM_ISA
