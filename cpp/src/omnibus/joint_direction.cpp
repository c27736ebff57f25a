#include "omnibus/joint_direction.hpp"

#include "random.hpp"
#include "stats/cholesky.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

/// At random, since a category may repeat with any period. A group of dependent rows stays whole.
std::vector<Indices> deal_folds(const Response& response, Index count) {
  std::vector<Indices> folds(count);
  for (Index i = 0; i < response.y.size; ++i) {
    const Index label = response.row_groups.size > 0 ? response.row_groups[i] : i;
    folds[Stream(0, label).bits() % static_cast<std::uint64_t>(count)].push_back(i);
  }
  return folds;
}

/// Unless all folds are of one size, a fold whose own y shows an effect most counts least.
void give_unit_size(Vector& xi, const Indices& fold) {
  const double squares = xi(fold).squaredNorm();
  if (squares > 0) xi(fold) *= std::sqrt(static_cast<double>(fold.size()) / squares);
}

/// (columns, folds). The last column of `design` is the target, and the one before it the intercept.
Dense fit_ring(const Dense& design, const std::vector<Indices>& folds, double ridge, const Context& context) {
  const Index width = design.cols() - 1, count = length(folds);
  std::vector<Dense> grams;
  for (const Indices& fold : folds)
    grams.push_back(gram_matrix(submatrix(design, fold, consecutive(0, design.cols())), context));
  Dense coefficients(width, count);
  for (Index fold = 0; fold < count; ++fold) {
    Dense ahead = Dense::Zero(design.cols(), design.cols());
    for (Index step = 1; step <= (count - 1) / 2; ++step) ahead += grams[(fold + step) % count];
    ahead.diagonal().array() += ridge;
    coefficients.col(fold) =
        Cholesky(ahead.topLeftCorner(width, width), context).solve(ahead.topRightCorner(width, 1));
  }
  return coefficients;
}

}  // namespace

JointDirections::JointDirections(const Units& units, const Indices& rows, const Contrast& contrast,
                                 const Matrix<const double>& covariates, const Indices& adjusted,
                                 const OmnibusPolicy& policy, const Context& context)
    : units_(units), rows_(rows), is_fitted_(units.size()) {
  const Index n = length(rows), room = std::min(n / 2, policy.max_joint_terms);
  Indices columns;
  for (Index unit = 0; unit < units.size(); ++unit) {
    const Index terms = length(units.terms_of[unit]);
    is_fitted_[unit] = terms >= policy.least_joint_terms && units.factors_in({unit}).empty() &&
                       length(columns) + terms <= room;
    if (!is_fitted_[unit]) continue;
    for (const Index t : units.terms_of[unit]) columns.push_back(units.terms[t].column);
  }
  if (columns.empty()) return;
  std::sort(columns.begin(), columns.end());
  columns = united(columns, adjusted);

  Dense design(n, length(columns) + covariates.cols + 2);
  Vector filled(units.rows), spreads(length(columns));
  for (Index k = 0; k < length(columns); ++k) {
    units.columns[columns[k]].fill(filled);
    const Vector values = filled(rows);
    design.col(k) = values;
    standardise(design.col(k), n);
    spreads[k] = design.col(k).dot(values);
  }
  for (Index c = 0; c < covariates.cols; ++c) {
    read_column(covariates, c, design.col(length(columns) + c), "the covariates");
    standardise(design.col(length(columns) + c), n);
  }
  const Span<const double> y =
      contrast.marginal_residual.size > 0 ? contrast.marginal_residual : contrast.response.y;
  require_size(y, n, "the marginal residual");
  design.col(design.cols() - 2).setOnes();
  design.col(design.cols() - 1) = Eigen::Map<const Vector>(y.data, n);
  standardise(design.col(design.cols() - 1), n);

  folds_ = deal_folds(contrast.response, policy.joint_folds);
  const double ridge = policy.joint_ridge * static_cast<double>(design.cols()) / static_cast<double>(n);
  const Dense fitted = fit_ring(design, folds_, ridge, context);
  coefficients_ = Dense::Zero(length(units.columns), policy.joint_folds);
  for (Index k = 0; k < length(columns); ++k) {
    if (spreads[k] > 0) coefficients_.row(columns[k]) = fitted.row(k) / spreads[k];
  }
}

bool JointDirections::covers(const SetResiduals& set) const {
  return is_fitted_[set.units.front()] && set.terms == units_.terms_of[set.units.front()];
}

Vector JointDirections::direction(const SetResiduals& set) const {
  Vector xi = Vector::Zero(length(rows_));
  for (Index fold = 0; fold < length(folds_); ++fold) {
    const Indices& places = folds_[fold];
    for (Index k = 0; k < length(set.terms); ++k) {
      const double coefficient = coefficients_(units_.terms[set.terms[k]].column, fold);
      for (const Index r : places) xi[r] += coefficient * set.x_residuals(rows_[r], k);
    }
    give_unit_size(xi, places);
  }
  return xi;
}

Vector level_direction(const Indices& codes, const Vector& residual, const Response& response,
                       const OmnibusPolicy& policy) {
  // As for levels whose effects have a quarter of the noise's variance. Larger ones are found with any
  // weights.
  constexpr double kPriorRows = 4;
  const std::vector<Indices> folds = deal_folds(response, policy.joint_folds);
  const Index levels = *std::max_element(codes.begin(), codes.end()) + 1, count = length(folds);
  Vector xi(length(codes));
  for (Index fold = 0; fold < count; ++fold) {
    Vector sums = Vector::Zero(levels), sizes = Vector::Constant(levels, kPriorRows);
    for (Index step = 1; step <= (count - 1) / 2; ++step) {
      for (const Index r : folds[(fold + step) % count]) {
        sums[codes[r]] += residual[r];
        sizes[codes[r]] += 1;
      }
    }
    for (const Index r : folds[fold]) xi[r] = sums[codes[r]] / sizes[codes[r]];
    give_unit_size(xi, folds[fold]);
  }
  return xi;
}

}  // namespace tpcm::detail
