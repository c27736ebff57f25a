// Which units of a table lead sets, and how close the others are to them.
#pragma once

#include <map>

#include "omnibus/units.hpp"

namespace tpcm::detail {

/// Each term and each bend, less its fit on the covariates and of length one.
class Features {
 public:
  Features(const Units& units, Matrix<const double> covariates, const Context& context);

  /// For each unit, the largest r^2 of one of its features with one of this unit's.
  const std::vector<double>& linkage(Index unit);

  struct Stepwise {
    Indices clear;  // the units that are associated with y, each given the others
    /// For each term, the largest |z| of it or its bend, given the other units in `clear`.
    std::vector<double> scores;
    /// For each of `clear`, every unit's largest |z| in its place.
    std::vector<std::vector<double>> in_place;
  };
  /// `y` is centred, padded, and zero outside its `rows` rows.
  Stepwise stepwise(Vector y, Index rows, double least_z);

 private:
  /// Of one feature with all.
  const Vector& correlations(Index feature);

  const Units& units_;
  const Context& context_;
  Dense basis_, values_;
  Indices unit_of_, term_of_;
  std::map<Index, Vector> correlations_;
  std::map<Index, std::vector<double>> linkage_;
};

struct TableLeads {
  Indices leads;  // the clear associations first
  Index n_clear;
  std::vector<double> term_scores;
  /// For a lead of the stepwise fit, every unit's largest |z| in its place.
  std::map<Index, std::vector<double>> rival_scores;
};

/// `alone` has each unit's test given all others.
TableLeads choose_table_leads(Features& features, const Units& units, const std::vector<Contrast>& contrasts,
                              const std::vector<UnitTest>& alone, const Regressor& regressor,
                              const OmnibusPolicy& policy);

}  // namespace tpcm::detail
