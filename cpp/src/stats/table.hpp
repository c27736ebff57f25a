// A block's columns as regressors, beside the covariates.
#pragma once

#include <unordered_map>

#include "stats/dense.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm::detail {

constexpr Index kCovariate = -1;

struct Column {
  Matrix<const double> values;  // (n, 1), with NaN for missing
  Index variable = kCovariate;
  Indices missing;                  // rows, ascending
  const double* imputed = nullptr;  // a value for each of them; null takes the column's mean
  Index shared = -1;                // its place in the shared regression, if it has one

  double operator[](Index row) const { return values(row, 0); }
  double observed_mean() const;
  /// With its missing entries imputed, and padded.
  void fill(Eigen::Ref<Vector> to) const;
  /// The same, centred and of length one.
  void fill_standardised(Eigen::Ref<Vector> to) const;
};

/// Views of the caller's columns, checked. `impute` false ignores `variables.imputed`.
std::vector<Column> columns_of(const Variables& variables, Index rows, bool impute, const Context& context);
std::vector<Column> columns_of(const Matrix<const double>& covariates, Index rows);

/// A variable's adjacent columns.
struct Extent {
  Index first, count;
};

/// The extents of the variables, by id.
std::unordered_map<Index, Extent> extents_of(const std::vector<Column>& columns);

/// A hypothesis, as columns of a table.
struct Group {
  Indices columns, used;

  bool operator==(const Group& other) const { return columns == other.columns && used == other.used; }
};

struct Table {
  Table(std::vector<Column> all, Index n, const Context& context);

  /// The columns of these variables, in their order.
  Indices expand(const Indices& variables) const;
  Index width() const { return length(columns); }

  Index rows;
  std::vector<Column> columns;
  std::unordered_map<Index, Extent> extents;
  Dense standard;  // the columns filled, centred and of length one
};

/// Checked, with the hypotheses that use nothing left empty.
std::vector<Group> groups_of(const std::vector<Hypothesis>& hypotheses, const Table& table);

}  // namespace tpcm::detail
