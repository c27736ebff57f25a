#include "stats/linear_dependence.hpp"

#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// Imputed entries do not keep a relation among the columns.
Indices complete_rows(const Table& table) {
  std::vector<char> has_gap(table.rows);
  for (const Column& column : table.columns) {
    for (const Index row : column.missing) has_gap[row] = true;
  }
  Indices rows;
  for (Index i = 0; i < table.rows; ++i) {
    if (!has_gap[i]) rows.push_back(i);
  }
  return rows;
}

bool is_number(const Table& table, Index c) {
  const Index variable = table.columns[c].variable;
  return variable != kCovariate && table.extents.at(variable).count == 1;
}

/// The inverse of the columns' correlations on every so many of `rows`. One that is constant there gets 1.
Dense precision_on(const Table& table, const Indices& rows, Index step, const Context& context) {
  Dense z(length(rows) / step, table.width());
  for (Index c = 0; c < z.cols(); ++c) {
    for (Index r = 0; r < z.rows(); ++r) z(r, c) = table.standard(rows[r * step], c);
    standardise(z.col(c), z.rows());
  }
  Dense gram = gram_matrix(z, context);
  gram.diagonal().setConstant(1 + kRidge);
  return Cholesky(std::move(gram), context).inverse();
}

/// For a table too wide for least squares: the variance of the sum of all numbers, over each one's own.
std::vector<double> leftovers_of_total(const Table& table) {
  Vector total = Vector::Zero(table.standard.rows()), column(total.size());
  std::vector<double> leftovers(table.width());
  for (Index c = 0; c < table.width(); ++c) {
    if (!is_number(table, c)) continue;
    table.columns[c].fill(column);
    centre(column, table.rows);
    total += column;
    leftovers[c] = column.squaredNorm();
  }
  const double squares = total.squaredNorm();
  for (double& share : leftovers) share = share > 0 ? squares / share : 1;
  return leftovers;
}

}  // namespace

std::vector<double> linear_leftovers(const Table& table, const std::vector<Group>& groups,
                                     const Policy& policy, const Context& context) {
  std::vector<double> found(groups.size(), NAN);
  if (!(policy.nearly_dependent > 0)) return found;
  const Indices rows = complete_rows(table);
  // So many rows leave about half of any column's variance, unless the relation is exact.
  const Index enough = 2 * table.width() + policy.function_steps;
  if (length(rows) < enough || table.width() > policy.max_shared) {
    const std::vector<double> leftovers = leftovers_of_total(table);
    for (Index g = 0; g < length(groups); ++g) {
      if (groups[g].columns.size() == 1 && leftovers[groups[g].columns[0]] < policy.nearly_dependent)
        found[g] = leftovers[groups[g].columns[0]];
    }
    return found;
  }

  // A few rows rule out almost every table.
  Dense precision = precision_on(table, rows, length(rows) / enough, context);
  const auto may_be_dependent = [&](Index c) {
    return is_number(table, c) && precision(c, c) * policy.nearly_dependent > 1;
  };
  const Indices all = consecutive(0, table.width());
  if (std::none_of(all.begin(), all.end(), may_be_dependent)) return found;
  if (length(rows) >= 2 * enough) precision = precision_on(table, rows, 1, context);
  for (Index g = 0; g < length(groups); ++g) {
    const auto& [columns, used] = groups[g];
    if (used.empty() || !std::all_of(used.begin(), used.end(), may_be_dependent)) continue;
    const Dense left = Cholesky(submatrix(precision, columns, columns), context).inverse();
    double most = 0;
    for (const Index c : used) {
      const Index k = std::lower_bound(columns.begin(), columns.end(), c) - columns.begin();
      most = std::max(most, left(k, k));
    }
    if (most < policy.nearly_dependent) found[g] = most;
  }
  return found;
}

}  // namespace tpcm::detail
