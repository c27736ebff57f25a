// Which units of a table lead sets, and how close the others are to them.
#pragma once

#include <map>

#include "omnibus/units.hpp"
#include "stats/sampling_weights.hpp"

namespace tpcm::detail {

/// Each term and each bend, less its fit on the covariates and of length one.
class Features {
 public:
  Features(const Units& units, Matrix<const double> covariates, const std::vector<Contrast>& contrasts,
           const Context& context);

  /// For each unit, the largest r^2 of one of its features with one of this unit's.
  const std::vector<double>& r_squared(Index unit);

  /// (padded rows, some features).
  Dense values(const Indices& features) const;
  /// Of some features with each other.
  Dense gram(const Indices& features) const;
  /// Of each feature with a contrast's `residual`.
  Vector with_y(Index contrast) const { return with_y_.col(contrast); }
  const Indices& unit_of() const { return unit_of_; }
  const Term& term(Index feature) const { return units_.terms[term_of_[feature]]; }
  bool is_bend(Index feature) const { return feature > 0 && term_of_[feature - 1] == term_of_[feature]; }
  Index effective_rows() const { return std::lround(weights_.effective_rows()); }
  Index covariates() const { return basis_.cols(); }
  /// What leads are sought with: the contrast's y less its fit on the covariates, padded, and from zero
  /// outside its rows.
  Vector residual(const Contrast& contrast) const;

  struct Stepwise {
    Indices clear;  // the units that are associated with y, each given the others
    /// For each term, the largest |z| of it or its bend, given the other units in `clear`.
    std::vector<double> scores;
    /// For each of `clear`, every unit's largest |z| in its place.
    std::vector<std::vector<double>> z_if_swapped_in;
  };
  Stepwise stepwise(const Vector& marginal, double y_squares, Index rows, double least_z);

 private:
  /// Of one feature with all.
  const Vector& correlations(Index feature);
  /// For each unit, the largest share of one of its features' variance that lies between a factor's levels.
  std::vector<double> r_squared_with_factor(const Factor& factor) const;

  const Units& units_;
  const Context& context_;
  const SamplingWeights weights_;
  Dense basis_, with_y_;
  Dense values_, gram_;  // only the smaller is kept
  std::vector<std::vector<double>> factor_r_squared_;
  Indices unit_of_, term_of_;
  std::map<Index, Vector> correlations_;
  std::map<Index, std::vector<double>> r_squared_;
};

struct TableLeads {
  Indices leads;  // the clear associations first
  Index n_clear;
  std::vector<double> term_scores;
  /// For a lead of the stepwise fit, every unit's largest |z| in its place.
  std::map<Index, std::vector<double>> z_if_swapped_in;
};

/// `alone` has each unit's test given all others.
TableLeads choose_table_leads(Features& features, const Units& units, const std::vector<Contrast>& contrasts,
                              const std::vector<UnitTest>& alone, const Regressor& regressor,
                              const OmnibusPolicy& policy);

}  // namespace tpcm::detail
