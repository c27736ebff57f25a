#include "stats/tails.hpp"

#include "stats/residual_law.hpp"
#include "stats/saddlepoint.hpp"

namespace tpcm {
namespace detail {
namespace {

Vector sigmoid(const Vector& x, const Kernels& simd) {
  Vector out(x.size());
  simd.logistic(x.data(), x.size(), out.data());
  return out;
}

/// y is Bernoulli, with probabilities recalibrated on the test rows, so m need not be calibrated itself.
class ClassLaw {
 public:
  ClassLaw(const Observed& response, const Products& products, const Vector& size, const Policy& policy,
           const Kernels& simd)
      : simd_(&simd), b_(products.b / products.a_scale) {
    const double least = std::min(policy.least_risk_share * response.minority, policy.least_risk);
    const double bound = std::log((1 - least) / least);
    const auto m = products.means.array();
    Dense features(m.size(), 1 + (response.risk.size() > 0) + (size.size() > 0));
    features.col(0) = m;
    if (m.minCoeff() >= 0 && m.maxCoeff() <= 1) features.col(0) = (m.max(least) / (1 - m).max(least)).log();
    if (response.risk.size() > 0) features.col(1) = response.risk;
    if (size.size() > 0) features.col(features.cols() - 1) = size;
    odds_ = logistic_fit(response, features, simd).cwiseMax(-bound).cwiseMin(bound);
    mu_ = sigmoid(odds_, simd);
    const Eigen::ArrayXd spread = b_.array().square() * mu_.array() * (1 - mu_.array());
    variance = spread.sum();
    third = (spread * b_.array() * (1 - 2 * mu_.array())).sum();
    recalibrated_sum = b_.dot(response.y - mu_);
  }

  Saddlepoint solve(double sum, const Lumps& lumps) const {
    const double largest = b_.cwiseAbs().maxCoeff();
    return saddlepoint(sum, variance, largest, lumps, [&](double t, bool whole) {
      // q = 1 - p, where p is the tilted probability.
      const Eigen::ArrayXd q = sigmoid(-odds_ - t * b_, *simd_);
      const auto b = b_.array(), mu = mu_.array();
      Cumulants k{0, (b * (1 - q - mu)).sum(), (b.square() * q * (1 - q)).sum(), 0, 0};
      if (!whole) return k;
      // Each row's moment generating function is (1 - mu) / q; runs of them share a logarithm while they fit.
      const Eigen::ArrayXd moments = (1 - mu) / q;
      const Index run = std::abs(t) * largest < 40 ? kTile : 1;
      for (Index i = 0; i < moments.size(); i += run) k.value += std::log(moments.segment(i, run).prod());
      k.value -= t * b_.dot(mu_);
      k.squares = k.curvature + (b * (1 - q - mu)).square().sum();
      k.jumps = (b.square().square() * q * (1 - q)).sum();
      return k;
    });
  }

  double variance, third;
  double recalibrated_sum;  // with y less these probabilities in the place of a

 private:
  const Kernels* simd_;
  Vector b_, odds_, mu_;
};

/// Whether the noise is larger where xi is, which a law of the residuals may miss. Only the residuals on
/// their short side are asked, since the long side's are what makes a sum extreme.
bool is_heteroscedastic(const Observed& response, const Products& products, const Policy& policy) {
  if (response.kind != OutcomeKind::quantitative) return false;
  const auto a = products.a.head(response.n).array();
  const double side = a.cube().sum() > 0 ? -1 : 1;
  Vector noise = (side * a).max(0.0), size = products.b.head(response.n).cwiseAbs();
  noise.array() -= noise.mean();
  size.array() -= size.mean();
  return noise.dot(size) * std::sqrt(static_cast<double>(response.n)) >
         policy.uneven_score * noise.norm() * size.norm();
}

/// The law's tail stands alone where it is trusted, and else only if it is the larger. To be trusted, it must
/// follow y along whatever predicts the size of xi, since those rows weigh most in the sum.
template <class MakeLaw>
void refine(const MakeLaw& make_law, const Observed& response, const Products& products,
            bool forces_saddlepoint, const Policy& policy, GroupTest& test) {
  auto law = make_law(forces_saddlepoint ? products.predict_size() : Vector());
  if (!(law.variance > 0)) return;
  const double z = test.statistic;
  const double skewness = law.third / std::pow(law.variance, 1.5);
  const bool has_few_carriers = products.carriers(response.n) < policy.few_carriers;
  // With few carriers, their own squares are too few to check the law by.
  const bool prefers_saddlepoint =
      forces_saddlepoint || (std::abs(skewness) > policy.lopsided && !has_few_carriers);
  // A studentised sum with skewness g has the normal tail times about exp(-g z^3 / 3).
  const bool is_skewed = !(-skewness * z * z * z / 3 < policy.skew_tolerance);
  if (!prefers_saddlepoint && !is_skewed && !has_few_carriers) return;
  const bool replaces_normal =
      prefers_saddlepoint && response.weights.empty() && !is_heteroscedastic(response, products, policy);
  if (replaces_normal && !forces_saddlepoint) {
    if (const Vector size = products.predict_size(); size.size() > 0) law = make_law(size);
  }
  double sum = products.sums.products;
  // One case among one carrier is at the very edge of the law. The least difference between the risk that a
  // and the law give that row would put it beyond.
  if constexpr (std::is_same_v<decltype(law), ClassLaw>) {
    if (has_few_carriers) sum = std::clamp(law.recalibrated_sum, std::min(sum, 0.0), std::max(sum, 0.0));
  }
  const Saddlepoint point = law.solve(sum, {policy.few_jumps, has_few_carriers ? 1 : policy.lump_share});
  const double excess = policy.check_squares ? products.squares / point.squares : 1;
  const double score = point.z / std::sqrt(std::max(1.0, excess));
  if (replaces_normal || std::abs(score) < std::abs(z)) {
    test.statistic = score;
    test.saddlepoint = true;
  }
}

}  // namespace

void require_rows(Span<const double> y) {
  require_data(y, "y");
  require(y.size >= 3, "the test needs at least 3 rows, but has ", y.size);
}

bool holds_two_classes(Span<const double> y) {
  return std::all_of(y.begin(), y.end(), [](double v) { return v == 0 || v == 1; });
}

Observed::Observed(const Response& response)
    : n(response.y.size),
      kind(response.kind),
      y(padded(n)),
      row_groups(response.row_groups, n),
      weights(response.weights, n) {
  require_named(kind, OutcomeKind::two_classes, "OutcomeKind");
  read_column(column_major(response.y.data, n, 1), 0, y, "y");
  require(y.head(n).minCoeff() < y.head(n).maxCoeff(), "y is constant on the test rows");
  if (kind != OutcomeKind::two_classes) return;
  require(holds_two_classes(response.y), "a y of two classes must hold 0 and 1 alone");
  minority = std::min(y.head(n).mean(), 1 - y.head(n).mean());
}

Vector logistic_fit(const Observed& response, const Dense& features, const Kernels& simd) {
  const Index n = response.n, d = features.cols() + 1;
  Dense x = Dense::Zero(features.rows(), d);
  x.col(0).head(n).setOnes();
  for (Index c = 1; c < d; ++c) {
    auto column = x.col(c).head(n);
    column = features.col(c - 1).head(n).array() - features.col(c - 1).head(n).mean();
    const double sd = std::sqrt(column.squaredNorm() / static_cast<double>(n));
    column *= sd > 1e-12 * features.col(c - 1).cwiseAbs().maxCoeff() ? 1 / sd : 0;
  }
  const double share = response.y.sum() / static_cast<double>(n);
  Vector beta = Vector::Zero(d), penalty = Vector::Ones(d);
  beta[0] = std::log(share / (1 - share));
  penalty[0] = 1e-9;
  for (int iteration = 0; iteration < 50; ++iteration) {
    const Vector p = sigmoid(x * beta, simd);
    const Dense weighted = (p.array() * (1 - p.array())).matrix().asDiagonal() * x;
    Dense hessian(d, d);
    simd.inner_products(x.data(), d, weighted.data(), d, x.rows(), hessian.data());
    hessian.diagonal() += penalty;
    const Vector step = solve(hessian, x.transpose() * (response.y - p) - penalty.cwiseProduct(beta));
    const double size = step.norm();
    beta += step / std::max(1.0, size);
    if (size < 1e-2) break;
  }
  return x * beta;
}

void refine_tail(const Observed& response, const Products& products, Tail tail, const Policy& policy,
                 const Kernels& simd, GroupTest& test) {
  if (tail == Tail::normal) return;
  const bool forces_saddlepoint = tail == Tail::saddlepoint;
  // Weighted residuals follow neither law, so that of numbers serves them only as a check on the normal tail.
  switch (response.weights.empty() ? response.kind : OutcomeKind::quantitative) {
    case OutcomeKind::two_classes: {
      const bool is_rare = response.minority < policy.rare_class;
      const auto law = [&](const Vector& size) { return ClassLaw(response, products, size, policy, simd); };
      return refine(law, response, products, forces_saddlepoint || is_rare, policy, test);
    }
    case OutcomeKind::quantitative: {
      const auto law = [&](const Vector& size) {
        return ResidualLaw(response, products, size, policy, simd);
      };
      return refine(law, response, products, forces_saddlepoint, policy, test);
    }
  }
}

}  // namespace detail

double neg_log10_pvalue(double z) {
  if (z < 30) return -std::log10(0.5 * std::erfc(z * M_SQRT1_2));
  // The asymptotic series of Mills' ratio.
  const double s = 1 / (z * z), ratio = (1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s)))) / z;
  return (0.5 * z * z + 0.9189385332046727 - std::log(ratio)) / M_LN10;
}

}  // namespace tpcm
