// A few hundred variants in memory, and their linear law. A column is an index into `places`.
#pragma once

#include "locus/genome.hpp"

namespace tpcm::detail {

class Neighbourhood {
 public:
  enum class Gaps { imputed, at_means };

  /// `at` ascends. An earlier neighbourhood may spare some products.
  Neighbourhood(const Genome& of, Indices at, std::shared_ptr<const Targets> with, Gaps gaps,
                const Neighbourhood* earlier, const Context& run);
  /// With more columns: x (2 - x) of these, which with x itself spans every function of a call.
  Neighbourhood(const Neighbourhood& plain, const Indices& bent);

  Index size() const { return length(places); }
  Index rows() const { return x->rows(); }
  Index column_of(Index place) const;
  /// Ascending: the columns of those of the places that it holds.
  Indices columns_of(const Indices& some) const;
  Indices columns_within(const Stretch& stretch) const;

  /// r^2, rounded so that copies tie.
  double r_squared(Index a, Index b) const;
  std::vector<double> r_squared_with(Index column) const;

  /// (columns, targets): least squares on `given` of whatever has these products with all columns.
  Dense slopes(const Indices& given, const Dense& with_columns) const;
  /// Each column's z against what `given` leaves of y's residual.
  Vector scores_given(const Indices& given) const;
  /// The z of a weighted sum of the columns, from theirs against one residual.
  double score_of(const Vector& weights, const Vector& scores) const;

  /// The columns outside `group` that a law is given: `first`, and then the closest.
  Indices predictors(std::vector<double> closeness, const Indices& group, const Indices& first) const;
  /// The weights on all columns that give one of them less its linear prediction.
  Vector contrast(Index column, const Indices& predictors) const;
  /// The share of a sum of squares, or of one carrier's, that a contrast keeps; 0 if that is rounding.
  double leftover(const Vector& weights, double squares) const;

  /// (rows, contrasts), less their fits on the covariates, and plus any offset.
  Dense combine(const Dense& weights, const Vector& offset = {}) const;
  /// The same in single precision, which is quicker where most columns have a weight.
  Dense combine_roughly(const Dense& weights) const;

  const Genome& genome;
  const Context& context;
  Indices places;
  std::shared_ptr<const Targets> targets;
  std::unique_ptr<Columns> x;
  Dense on_covariates;  // (basis, columns)
  Vector with_y;        // the products with the targets' residual
  Dense gram;           // of what the covariates leave, exact to double precision, with a slight ridge

 private:
  Index most_predictors() const;
  /// Fills in the products. Column j has those of the earlier one's column `known[j]`, unless that is -1.
  void multiply(const Neighbourhood* earlier, const Indices& known);
  void take_out_covariates(const Dense& weights, Dense& combined) const;

  Dense products_;           // of the columns as they are
  mutable Dense precision_;  // the inverse of `gram`, once it is needed
};

}  // namespace tpcm::detail
