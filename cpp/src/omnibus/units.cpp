#include "omnibus/units.hpp"

#include <numeric>

#include "tpcm/gaussian.hpp"

namespace tpcm::detail {
namespace {

/// With less of its sum of squares left, what the law of X leaves of a column is rounding.
constexpr double kLawRounding = 1e-14;

std::vector<double> observed_values(const Column& column) {
  std::vector<double> observed;
  observed.reserve(column.values.rows);
  for (Index i = 0; i < column.values.rows; ++i) {
    if (!std::isnan(column[i])) observed.push_back(column[i]);
  }
  return observed;
}

/// The levels that occur. Of just two, the first mirrors the second.
std::vector<Term> terms_of_variable(const std::vector<Column>& columns, const Extent& extent,
                                    double bend_width) {
  std::vector<Term> terms;
  for (Index c = extent.first; c < extent.first + extent.count; ++c) {
    std::vector<double> observed = observed_values(columns[c]);
    const double mean = columns[c].observed_mean();
    if (extent.count > 1 && mean == 0) continue;
    double squares = 0;
    for (const double x : observed) squares += (x - mean) * (x - mean);
    terms.push_back({c, columns[c].variable, Bend::of(std::move(observed), bend_width), squares});
  }
  if (terms.size() == 2) terms.erase(terms.begin());
  if (terms.empty()) terms.push_back({extent.first, columns[extent.first].variable, {}, 0});
  return terms;
}

/// Measures what is left of each term, and makes each bend orthogonal to its slope.
void finish_residuals(const std::vector<Term>& terms, SetResiduals& set) {
  for (Index k = 0; k < length(set.terms); ++k) {
    const double squares = set.x_residuals.col(k).squaredNorm(), total = terms[set.terms[k]].squares;
    set.leftover.push_back(total > 0 ? squares / total : NAN);
    if (set.leftover[k] > kLawRounding) {
      set.bend_residuals.col(k) -=
          set.x_residuals.col(k) * (set.bend_residuals.col(k).dot(set.x_residuals.col(k)) / squares);
    } else {
      set.x_residuals.col(k).setZero();
      set.bend_residuals.col(k).setZero();
    }
  }
}

}  // namespace

double SetResiduals::mean_leftover() const {
  double total = 0;
  for (const double share : leftover) total += std::isnan(share) ? 0 : share;
  return total / static_cast<double>(leftover.size());
}

void SetResiduals::blend_x_residuals(const SetResiduals& other) {
  for (Index k = 0; k < x_residuals.cols(); ++k) {
    const Vector step = other.x_residuals.col(k) - x_residuals.col(k);
    const double before = x_residuals.col(k).squaredNorm();
    if (before == 0 || step.squaredNorm() == 0) continue;
    x_residuals.col(k) += std::clamp(-step.dot(x_residuals.col(k)) / step.squaredNorm(), 0.0, 1.0) * step;
    leftover[k] *= x_residuals.col(k).squaredNorm() / before;
  }
}

Units::Units(const Predictors& predictors, const OmnibusPolicy& policy, const Context& context)
    : rows(predictors.variables.values.rows),
      columns(columns_of(predictors.variables, rows, true, context)),
      variables_of(predictors.groups),
      factors(predictors.factors),
      restated(ascending(predictors.restated)) {
  require(!columns.empty(), "there are no variables to test");
  for (Index c = 0; c < length(columns); ++c) {
    if (columns[c].variable == length(extents)) extents.push_back({c, 0});
    require(columns[c].variable == length(extents) - 1, "the variables' ids must be 0, 1, ... in order");
    ++extents.back().count;
  }
  for (Index j = 0; j < length(extents) && predictors.groups.empty(); ++j) variables_of.push_back({j});
  Indices units(size()), all(extents.size());
  std::iota(units.begin(), units.end(), 0);
  std::iota(all.begin(), all.end(), 0);
  const auto is_empty = [](const Indices& group) { return group.empty(); };
  require(variables(units) == all && std::none_of(variables_of.begin(), variables_of.end(), is_empty),
          "each variable must be in just one group, and no group be empty");

  std::vector<std::vector<Term>> of_variable(extents.size());
  parallel_for(context, length(extents), [&](Index j, int) {
    of_variable[j] = terms_of_variable(columns, extents[j], policy.bend_width);
  });
  for (Indices& members : variables_of) {
    std::sort(members.begin(), members.end());
    terms_of.emplace_back();
    for (const Index j : members) {
      for (const Term& term : of_variable[j]) {
        terms_of.back().push_back(length(terms));
        terms.push_back(term);
      }
    }
  }
  for (const Factor& factor : factors) {
    require_size(factor.codes, rows, "a factor's codes");
    require_indices(factor.codes, rows, "a factor's codes");
    require(0 <= factor.variable && factor.variable < length(extents), "there is no variable ",
            factor.variable);
    const auto holds_it = [&](const Indices& members) {
      return std::binary_search(members.begin(), members.end(), factor.variable);
    };
    factor_units.push_back(std::find_if(variables_of.begin(), variables_of.end(), holds_it) -
                           variables_of.begin());
    factor_levels.push_back(length(ascending({factor.codes.begin(), factor.codes.end()})));
  }
}

Index Units::main_variable(Index unit) const {
  Indices main;
  std::set_difference(variables_of[unit].begin(), variables_of[unit].end(), restated.begin(), restated.end(),
                      std::back_inserter(main));
  return main.size() == 1 ? main[0] : -1;
}

Indices Units::factors_in(const Indices& units) const {
  Indices found;
  for (Index f = 0; f < length(factors); ++f) {
    if (std::count(units.begin(), units.end(), factor_units[f]) > 0) found.push_back(f);
  }
  return found;
}

Index Units::candidate_terms(Index unit) const {
  Index count = length(terms_of[unit]);
  for (const Index f : factors_in({unit})) count += factor_levels[f];
  return count;
}

Indices Units::variables(const Indices& units) const {
  Indices found;
  for (const Index unit : units)
    found.insert(found.end(), variables_of[unit].begin(), variables_of[unit].end());
  std::sort(found.begin(), found.end());
  return found;
}

void Units::enter_residuals(const VariableLaw& law, const Indices& on_rows, Index k,
                            SetResiduals& set) const {
  const Term& term = terms[set.terms[k]];
  const Extent& extent = extents[term.variable];
  const Index count = length(on_rows);
  const Expectations means = extent.count == 1
                                 ? expectations(law, count, term.bend)
                                 : Expectations{level_chances(law, count, term.column - extent.first), {}};
  for (Index r = 0; r < count; ++r) {
    const double x = columns[term.column][on_rows[r]];
    if (std::isnan(x)) continue;
    set.x_residuals(on_rows[r], k) = x - means.value[r];
    if (!means.bend.empty()) set.bend_residuals(on_rows[r], k) = term.bend(x) - means.bend[r];
  }
}

void Units::residualise(std::vector<SetResiduals>& sets, const LawOfX& law, const Context& context) const {
  std::vector<Query> queries;
  std::vector<Indices> law_of_term;
  Index n_laws = 0;
  for (const SetResiduals& set : sets) {
    Query& query = queries.emplace_back(Query{variables(set.units), {}});
    law_of_term.emplace_back();
    for (const Index t : set.terms) {
      if (query.wanted.empty() || query.wanted.back() != terms[t].variable)
        query.wanted.push_back(terms[t].variable);
      law_of_term.back().push_back(n_laws + length(query.wanted) - 1);
    }
    n_laws += length(query.wanted);
  }
  const std::vector<LawsOnRows> parts = law(queries);
  Index covered = 0;
  for (const LawsOnRows& part : parts) {
    require(!part.rows.empty() && length(part.laws) == n_laws, "each part of a law of X needs rows and ",
            n_laws, " laws");
    require_indices(part.rows, rows, "the rows of a law");
    covered += length(part.rows);
  }
  require(covered == rows, "a law of X must hold each row once");
  parallel_for(context, length(sets), [&](Index s, int) {
    SetResiduals& set = sets[s];
    set.x_residuals = set.bend_residuals = Dense::Zero(rows, length(set.terms));
    for (const LawsOnRows& part : parts) {
      for (Index k = 0; k < length(set.terms); ++k)
        enter_residuals(part.laws[law_of_term[s][k]], part.rows, k, set);
    }
    finish_residuals(terms, set);
  });
}

LawOfX Units::linear_law(const Context& context) const {
  const Index width = length(columns);
  Dense z = large_matrix(rows, width);
  std::vector<double> spreads(width);
  parallel_for(context, width, [&](Index c, int) {
    Vector filled(rows);
    columns[c].fill(filled);
    z.col(c) = filled;
    standardise(z.col(c), rows);
    z.col(c) *= std::sqrt(static_cast<double>(rows));
    spreads[c] = z.col(c).dot(filled) / static_cast<double>(rows);
  });
  const Matrix<const double> view = column_major(z.data(), rows, width);
  const LeaveOneOutNormal normal(view, choose_shrinkage(view, context), context);

  return [this, spreads, normal, context](const std::vector<Query>& queries) {
    const auto columns_of_variables = [&](const Indices& variables) {
      Indices found;
      for (const Index j : variables) {
        for (Index c = 0; c < extents[j].count; ++c) found.push_back(extents[j].first + c);
      }
      return found;
    };
    LawsOnRows all{Indices(rows), {}};
    std::iota(all.rows.begin(), all.rows.end(), 0);
    std::vector<double> in_sample(rows);
    for (const Query& query : queries) {
      const Indices wanted = columns_of_variables(query.wanted);
      Dense left(rows, length(wanted));
      normal.residuals(columns_of_variables(query.hidden), wanted,
                       column_major(left.data(), rows, left.cols()), in_sample, context);
      Index k = 0;
      for (const Index j : query.wanted) {
        VariableLaw& law = all.laws.emplace_back();
        const auto [first, levels] = extents[j];
        // A level's chance is the linear prediction of its indicator.
        std::vector<double>& means = levels == 1 ? law.mean : law.masses;
        means.resize(rows * levels);
        Vector filled(rows);
        for (Index l = 0; l < levels; ++l) {
          columns[first + l].fill(filled);
          for (Index i = 0; i < rows; ++i)
            means[i * levels + l] = filled[i] - spreads[first + l] * left(i, k + l);
        }
        if (levels == 1)
          law.sd.assign(rows, spreads[first] * left.col(k).norm() / std::sqrt(static_cast<double>(rows)));
        for (Index l = 0; l < levels && levels > 1; ++l) law.values.push_back(static_cast<double>(l));
        k += levels;
      }
    }
    return std::vector<LawsOnRows>{std::move(all)};
  };
}

}  // namespace tpcm::detail
