// Many leave-one-out regressions at once, for the rows of one fold.
#pragma once

#include "tpcm/gaussian.hpp"

namespace tpcm::detail {

/// A query is a group and its wanted columns. `residuals` and `in_sample` are (rows, all wanted columns), and
/// `root_mean_squares` are the residuals' over all rows.
void held_out_on_rows(const LeaveOneOutNormal& law, Index all_rows, Span<const Index> rows,
                      const std::vector<std::pair<Indices, Indices>>& queries, Matrix<double> residuals,
                      Matrix<double> in_sample, Span<double> root_mean_squares, const Context& context);

}  // namespace tpcm::detail
