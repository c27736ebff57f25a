// The adjustment and the studentised sum of residual products.
//
// With the shared columns A centred and scaled, and L L' = A'A + ridge, the projection on all of them is
// Q Q', where Q = A L^-T. Leaving out a group's own columns takes away W W', where W = Q U and U is an
// orthonormal basis of those columns of L^-1. That is exact for any ridge, so collinear columns need no
// decision about rank, and the projection depends on nothing of the group.
#include <Eigen/Cholesky>
#include <Eigen/QR>

#include "stats/tails.hpp"
#include "support.hpp"

namespace tpcm {
using namespace detail;

struct ResidualTest::Impl {
  Response response;
  Dense q, inverse_factor;
  Vector leverage;    // on the intercept and all shared columns
  Vector y_residual;  // likewise
  Vector y_centred;
};

namespace {

using Impl = ResidualTest::Impl;

constexpr double kRidge = 1e-9;
// A vector with less than this share of its sum of squares left lies in the span, up to the ridge.
constexpr double kSpanned = 1e-8;
// A candidate joins a group's regression if its correlation with a or with b, times sqrt(n), exceeds these.
constexpr double kScoreForA = 2.5, kScoreForB = 2;
// About the most variances that the best of a few hundred candidates takes out of pure noise.
constexpr double kChanceFit = 10;
constexpr Index kMaxCandidates = 16, kMaxShared = 4000, kGroupsPerTask = 4;

void read_column(const Matrix<const double>& from, Index c, Eigen::Ref<Vector> to, const char* name) {
  for (Index i = 0; i < from.rows; ++i) to[i] = from(i, c);
  to.tail(to.size() - from.rows).setZero();
  require(std::isfinite(to.squaredNorm()), "column ", c, " of ", name, " is NaN, infinite or too large");
}

void centre(Eigen::Ref<Vector> v, Index n) { v.head(n).array() -= v.head(n).mean(); }

/// Centred columns of length one; constant ones become zero.
Dense standardise(const Matrix<const double>& x, Index padded, const char* name, const Context& context) {
  Dense out(padded, x.cols);
  parallel_blocks(context, x.cols, 16, [&](Index first, Index count, int) {
    for (Index c = first; c < first + count; ++c) {
      read_column(x, c, out.col(c), name);
      const double before = out.col(c).norm();
      centre(out.col(c), x.rows);
      const double after = out.col(c).norm();
      out.col(c) *= after > 1e-13 * before ? 1 / after : 0;
    }
  });
  return out;
}

Dense inner(const Dense& a, const Dense& b, const Kernels& simd) {
  Dense out(a.cols(), b.cols());
  simd.inner_products(a.data(), a.cols(), b.data(), b.cols(), a.rows(), out.data());
  return out;
}

/// The leading columns of `a` times `b`.
Dense combine(const Dense& a, const Dense& b, const Kernels& simd) {
  Dense out(a.rows(), b.cols());
  simd.combine_columns(a.data(), b.rows(), b.data(), b.cols(), a.rows(), out.data());
  return out;
}

/// One group's two residuals, as its regression grows.
class Residuals {
 public:
  /// `own` is W.
  Residuals(const Impl& shared, Dense own, const Kernels& simd)
      : a(shared.y_residual + own * (own.transpose() * shared.y_centred)),
        leverage(shared.leverage - own.rowwise().squaredNorm()),
        shared_(shared),
        simd_(simd),
        own_(std::move(own)) {}

  /// The residual of v, given its projection on all shared columns.
  Vector residual(const Vector& v, const Vector& projection) const {
    Vector left = v - projection + own_ * (own_.transpose() * v);
    for (const Vector& direction : added_) left -= direction.dot(left) * direction;
    return left;
  }

  /// Regresses on v too, unless all that the regression leaves of it is rounding, or at most `noise`.
  void add(const Vector& v, const Vector& projection, double noise = 0) {
    Vector left = residual(v, projection);
    if (!(left.squaredNorm() > kSpanned * v.squaredNorm() + noise)) return;
    left.normalize();
    a -= left.dot(a) * left;
    b -= left.dot(b) * left;
    leverage += left.cwiseAbs2();
    added_.push_back(std::move(left));
  }

  /// The test is biased only through functions of the other variables that both residuals correlate with.
  /// So, as in double selection, a candidate joins if either does, strongest first.
  void add_candidates(const Dense& pool, Indices candidates, double floor) {
    const double n = static_cast<double>(shared_.response.n);
    struct Score {
      Index column;
      double size;
      bool for_a;
    };
    Dense both(a.size(), 2), projections;
    Indices projected;
    bool misfit = false;
    for (Index round = 0; round < std::min(kMaxCandidates, shared_.response.n / 10); ++round) {
      if (candidates.empty() || b.squaredNorm() <= floor || a.isZero(0)) return;
      both << a * (std::sqrt(n) / kScoreForA / a.norm()), b * (std::sqrt(n) / kScoreForB / b.norm());
      Eigen::Array2Xd scores(2, candidates.size());
      for (Index c = 0; c < scores.cols(); ++c) {
        simd_.inner_products(&pool(0, candidates[c]), 1, both.data(), 2, both.rows(), &scores(0, c));
      }
      scores = scores.abs();
      // Each regressor chosen for b costs power, so b chooses only if its best score is beyond chance.
      const double chance = std::sqrt(2 * std::log(2.0 * static_cast<double>(scores.cols()))) + 0.2;
      misfit = misfit || kScoreForB * scores.row(1).maxCoeff() > chance;
      if (!misfit) scores.row(1).setZero();
      std::vector<Score> passing;
      for (Index c = 0; c < scores.cols(); ++c) {
        const double size = scores.col(c).maxCoeff();
        if (size > 1) passing.push_back({candidates[c], size, scores(0, c) > scores(1, c)});
      }
      if (passing.empty()) return;
      std::stable_sort(passing.begin(), passing.end(), [](auto x, auto y) { return x.size > y.size; });
      const Score best = passing.front();
      // Projecting a few columns takes little longer than one, and the runners-up often come next.
      if (std::find(projected.begin(), projected.end(), best.column) == projected.end()) {
        projected.clear();
        for (Index i = 0; i < std::min<Index>(6, length(passing)); ++i)
          projected.push_back(passing[i].column);
        projections = combine(shared_.q, inner(shared_.q, pool(Eigen::all, projected), simd_), simd_);
      }
      const double before = a.squaredNorm();
      add(pool.col(best.column),
          projections.col(std::find(projected.begin(), projected.end(), best.column) - projected.begin()));
      // One picked for its fit to a may have fitted noise, which then is missing from the variance.
      if (best.for_a) overfit += std::min(before / a.squaredNorm() - 1, kChanceFit / n);
      candidates.erase(std::find(candidates.begin(), candidates.end(), best.column));
    }
  }

  double overfit = 0;  // the share by which a's sum of squares may be too small
  Vector a, b, leverage;

 private:
  const Impl& shared_;
  const Kernels& simd_;
  Dense own_;
  std::vector<Vector> added_;
};

GroupTest untested(Status status) { return {NAN, 0, 0, 0, status, false}; }

GroupTest studentise(const Impl& shared, Vector a, Vector b, const Vector& leverage, const Vector& means,
                     Tail tail, const Kernels& simd) {
  const double n = static_cast<double>(shared.response.n), freedom = n - leverage.sum();
  if (!(a.squaredNorm() > 1e-14 * shared.y_centred.squaredNorm()) || freedom < 1.5) {
    return untested(Status::no_residual);
  }
  const double a_scale = a.norm() / std::sqrt(n), b_scale = b.norm() / std::sqrt(n);
  a /= a_scale;
  b /= b_scale;
  const Eigen::ArrayXd r = a.array() * b.array();
  // A row with leverage 1 has no residual, so the floor only keeps 0 / 0 away.
  const Eigen::ArrayXd free = (1 - leverage.array()).max(1e-12);
  // Dropping a row moves the sum by r / free. A gross row bends the whole regression to itself, and so moves
  // it far more than its own product shows; as the leverage nears 1, its share of the variance nears that
  // square.
  const double sum = r.sum(), squares = (r.square() / free * (1 / free - 2).max(1.0)).sum();
  const double variance = squares - sum * sum / n;
  if (!(squares > 1e-20)) return untested(Status::no_residual);
  // The products are all equal only if y is a function of the group; the spread then is that of rounding.
  const double sd = std::sqrt(std::max(variance, squares / (n * n)));
  const double unit = a_scale * b_scale / n;
  GroupTest test{sum / sd, sum * unit, sd * unit, b_scale * b_scale, Status::tested, false};
  refine_tail(shared.response, {a, b, means, a_scale, sum, squares, freedom}, tail, simd, test);
  return test;
}

}  // namespace

void correlations(Matrix<const double> x, Span<const Index> columns, Matrix<double> out,
                  const Context& context) {
  require_data(x, "X");
  require(x.rows > 0, "correlations need rows");
  require_indices(columns, x.cols, "columns");
  require_shape(out, x.cols, columns.size, "the output");
  const Kernels& simd = kernels(context);
  const Dense all = standardise(x, ceil_div(x.rows, kTile) * kTile, "X", context);
  parallel_blocks(context, columns.size, 24, [&](Index first, Index count, int) {
    const Dense part = inner(all, all(Eigen::all, Indices(&columns[first], &columns[first] + count)), simd);
    for (Index c = 0; c < count; ++c) {
      for (Index j = 0; j < x.cols; ++j) out(j, first + c) = part(j, c);
    }
  });
}

ResidualTest::ResidualTest(Span<const double> y, Matrix<const double> shared, Index covariates,
                           const Context& context) {
  const Index n = y.size, padded = ceil_div(n, kTile) * kTile, q = shared.cols;
  require(n >= 3 && y.data != nullptr, "the test needs at least 3 rows, but has ", n);
  if (q != 0) require_shape(shared, n, q, "the shared columns");
  require(q <= kMaxShared, "at most ", kMaxShared, " shared columns can be adjusted for, not ", q);
  require(0 <= covariates && covariates <= q, "the covariates must be among the shared columns");
  const Kernels& simd = kernels(context);
  auto impl = std::make_shared<Impl>();
  Response& response = impl->response;
  response.n = n;
  response.y.resize(padded);
  read_column(column_major(y.data, n, 1), 0, response.y, "y");
  if (std::all_of(y.begin(), y.end(), [](double v) { return v == 0 || v == 1; })) {
    response.minority = std::min(response.y.head(n).mean(), 1 - response.y.head(n).mean());
  }
  require(response.y.head(n).minCoeff() < response.y.head(n).maxCoeff(), "y is constant on the test rows");

  const Dense a = standardise(shared, padded, "the shared columns", context);
  constexpr Index kBlock = 24;
  Dense gram = Dense::Zero(q, q);
  parallel_blocks(context, q, kBlock, [&](Index first, Index count, int) {
    Dense part(q - first, count);
    simd.inner_products(&a(0, first), q - first, &a(0, first), count, padded, part.data());
    gram.block(first, first, q - first, count) = part;
  });
  gram.diagonal().array() += kRidge;
  const Eigen::LLT<Dense> factor(gram);
  require(factor.info() == Eigen::Success, "the shared columns could not be factorised; pass fewer");
  impl->inverse_factor = Dense::Identity(q, q);
  parallel_blocks(context, q, 4 * kBlock, [&](Index first, Index count, int) {
    const auto corner = factor.matrixLLT().bottomRightCorner(q - first, q - first);
    corner.triangularView<Eigen::Lower>().solveInPlace(
        impl->inverse_factor.block(first, first, q - first, count));
  });
  impl->q.resize(padded, q);
  parallel_blocks(context, q, kBlock, [&](Index first, Index count, int) {
    impl->q.middleCols(first, count) =
        combine(a, impl->inverse_factor.block(first, 0, count, first + count).transpose(), simd);
  });
  impl->leverage = Vector::Zero(padded);
  impl->leverage.head(n).setConstant(1.0 / static_cast<double>(n));
  for (Index c = 0; c < q; ++c) impl->leverage += impl->q.col(c).cwiseAbs2();
  impl->y_centred = response.y;
  centre(impl->y_centred, n);
  impl->y_residual = impl->y_centred - impl->q * (impl->q.transpose() * impl->y_centred);
  if (response.minority > 0 && covariates > 0) {
    response.risk = logistic_fit(response, a.leftCols(covariates), simd);
  } else if (covariates > 0) {
    const auto basis = impl->q.leftCols(covariates);
    response.risk = basis * (basis.transpose() * impl->y_residual.cwiseAbs());
  }
  impl_ = std::move(impl);
}

std::vector<GroupTest> ResidualTest::run(Matrix<const double> means, Matrix<const double> xi,
                                         const std::vector<GroupDesign>& designs, Matrix<const double> pool,
                                         Adjust adjust, Tail tail, const Context& context) const {
  const Impl& shared = *impl_;
  const Index n = shared.response.n, padded = shared.q.rows(), q = shared.q.cols(), groups = xi.cols;
  require_named(adjust, Adjust::full, "Adjust");
  require_named(tail, Tail::saddlepoint, "Tail");
  require_shape(xi, n, groups, "xi");
  require_shape(means, n, groups, "the tower means");
  if (pool.cols != 0) require_shape(pool, n, pool.cols, "the pool");
  require(designs.empty() || length(designs) == groups, "there must be one design for each group");
  for (const GroupDesign& design : designs) {
    require_ascending(design.own, q, "a group's own columns");
    require_indices(design.candidates, pool.cols, "a group's candidates");
  }
  const Kernels& simd = kernels(context);
  const Dense candidates = standardise(pool, padded, "the pool", context);
  const GroupDesign plain;
  std::vector<GroupTest> tests(groups);

  parallel_blocks(context, groups, kGroupsPerTask, [&](Index first, Index count, int) {
    // Columns 2 g and 2 g + 1 are group g's xi and tower mean.
    Dense raw(padded, 2 * count);
    for (Index g = 0; g < count; ++g) {
      read_column(xi, first + g, raw.col(2 * g), "xi");
      read_column(means, first + g, raw.col(2 * g + 1), "the tower means");
    }
    const auto design = [&](Index g) -> const GroupDesign& {
      return designs.empty() ? plain : designs[first + g];
    };
    Dense centred, fitted;
    if (adjust != Adjust::none) {
      centred = raw;
      for (Index c = 0; c < 2 * count; ++c) centre(centred.col(c), n);
      Index width = 2 * count;
      for (Index g = 0; g < count; ++g) width += length(design(g).own);
      Dense coefficients(q, width);
      coefficients.leftCols(2 * count) = inner(shared.q, centred, simd);
      for (Index g = 0, own = 2 * count; g < count; own += length(design(g++).own)) {
        const Index size = length(design(g).own);
        if (size == 0) continue;
        const Eigen::HouseholderQR<Dense> qr(shared.inverse_factor(Eigen::all, design(g).own));
        coefficients.middleCols(own, size) = qr.householderQ() * Dense::Identity(q, size);
      }
      fitted = combine(shared.q, coefficients, simd);
    }
    for (Index g = 0, own = 2 * count; g < count; own += length(design(g++).own)) {
      Vector m = raw.col(2 * g + 1);
      const double size = raw.col(2 * g).squaredNorm();
      // The rounding in a tower mean depends on the group's own values, so nothing may be fitted to it.
      const double noise = 1e-9 * size + 1e-26 * m.squaredNorm(), level = m.head(n).mean();
      if ((m.head(n).array() - level).square().sum() <= noise) m.head(n).setConstant(level);
      // What is left of a difference of two predictions is rounding at this level.
      if (!(size > 1e-26 * m.squaredNorm())) {
        tests[first + g] = untested(Status::unused);
      } else if (adjust == Adjust::none) {
        tests[first + g] =
            studentise(shared, shared.response.y - m, raw.col(2 * g), Vector::Zero(padded), m, tail, simd);
      } else {
        Residuals left(shared, fitted.middleCols(own, length(design(g).own)), simd);
        left.b = left.residual(centred.col(2 * g), fitted.col(2 * g));
        left.a -= left.residual(centred.col(2 * g + 1), fitted.col(2 * g + 1));
        if (adjust == Adjust::full) left.add(centred.col(2 * g + 1), fitted.col(2 * g + 1), noise);
        if (adjust != Adjust::shared) left.add_candidates(candidates, design(g).candidates, kSpanned * size);
        tests[first + g] = left.b.squaredNorm() > kSpanned * size
                               ? studentise(shared, left.a, left.b, left.leverage, m, tail, simd)
                               : untested(Status::collinear);
        tests[first + g].statistic /= std::sqrt(1 + left.overfit);
        tests[first + g].standard_error *= std::sqrt(1 + left.overfit);
      }
    }
  });
  return tests;
}

}  // namespace tpcm
