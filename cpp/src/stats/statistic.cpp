#include "stats/statistic.hpp"

#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "stats/double_selection.hpp"

namespace tpcm::detail {
namespace {

/// y has no residual if less than this share of its sum of squares is left.
constexpr double kNoResidual = 1e-14;
/// A tower is exact to about this share of xi's sum of squares, where its law is in single precision.
constexpr double kTowerRounding = 1e-9;

/// The sum of squares of products of residuals, each divided by what its leverage leaves of its variance.
double inflated_squares(const Vector& products, const Vector& leverage, const Policy& policy) {
  // Dropping a row moves the sum by R / (1 - h). A gross row moves it far more than its own product shows, so
  // as its leverage nears 1, its share of the variance nears the square of that.
  const double gross = 1 / (1 - policy.gross_leverage);
  const auto inflation = (1 - leverage.array()).max(kLeastFree).inverse();
  return (products.array().square() * inflation * (1 + (inflation - gross).max(0.0))).sum();
}

/// What a group's regression leaves of y - m_G and of xi.
struct Left {
  Vector a, b;
  const Vector &leverage, &means;
  Vector group_leverage;  // of each group of rows, if there are any
  std::function<Vector(const Vector& b)> predict_size = [](const Vector&) { return Vector(); };
};

/// The HC3 standard error of the slope of a on b, whose squares sum to n; and no less than its like for
/// groups of rows.
double slope_error(const Left& left, double slope, double n, const RowGroups& groups, const Kernels& simd) {
  const double alone = simd.slope_changes(left.a.data(), left.b.data(), left.leverage.data(), slope, n,
                                          kSpanned, left.a.size());
  const auto variance = [&](const Vector& products, const Vector& b_squares, const Vector& leverage) {
    const auto free = 1 - leverage.array() - b_squares.array() / n;
    const auto changes = ((products.array() - slope * b_squares.array()) / free.max(kSpanned)).square();
    return (free > kSpanned).select(changes, 0.0).sum();
  };
  const auto products = left.a.cwiseProduct(left.b);
  const auto b_squares = left.b.cwiseAbs2();
  const double grouped = variance(groups.sums(products), groups.sums(b_squares), left.group_leverage) -
                         variance(groups.take(products), groups.take(b_squares), groups.take(left.leverage));
  return std::sqrt(alone + std::max(grouped, 0.0)) / n;
}

/// A law of the residuals assumes that carriers are as noisy as the other rows, which few can show. So its z
/// may exceed the studentised one only as far as Student's t allows, with the carriers' own spread about the
/// slope.
double bounded_by_student(double z, double studentised, double t, double carriers) {
  const double bound = two_sided_score(neg_log10_student(t, std::max(carriers - 1, 1.0)));
  return std::copysign(std::min(std::abs(z), std::fmax(std::abs(studentised), bound)), z);
}

/// sum(R) / sqrt(sum(w R^2) - n mean(R)^2) for R = a b, and then the tail. w is 1 / (1 - h), and more for a
/// gross row. Dependent rows divide the result by the root of their design effect.
TestResult studentise(const SharedRegression& shared, Left left, const Rules& rules, const Kernels& simd) {
  const Observed& response = shared.response;
  Vector &a = left.a, &b = left.b;
  const double n = static_cast<double>(response.n), freedom = n - left.leverage.sum();
  const double a_squares = a.squaredNorm();
  // Leverages sum to a whole number, and a variance needs two degrees of freedom.
  if (!(a_squares > kNoResidual * shared.y_squares) || freedom < 1.5) return untested(Status::no_residual);
  const double a_scale = std::sqrt(a_squares / n), b_scale = b.norm() / std::sqrt(n);
  const ResidualSums sums =
      simd.residual_sums(a.data(), 1 / a_scale, b.data(), 1 / b_scale, left.leverage.data(), a.size());
  const auto terms = a.cwiseProduct(b);
  const bool has_gross_rows = sums.most_leverage > rules.policy.gross_leverage;
  const double sum = sums.products;
  const double squares =
      has_gross_rows ? inflated_squares(terms, left.leverage, rules.policy) : sums.inflated_squares;
  // No row has both residuals.
  if (!(squares > 1e-20)) return untested(Status::no_residual);
  // The products are all equal only if y is a function of the group; the spread then is that of rounding.
  const double sd = std::sqrt(std::max(squares - sum * sum / n, squares / (n * n)));
  const double unit = a_scale * b_scale / n;
  TestResult test{{sum / sd, sum * unit, sd * unit, b_scale * b_scale, Status::tested, false}};
  const double error = slope_error(left, sum / n, n, response.row_groups, simd);
  test.slope_error = error * a_scale / b_scale;
  const std::function<Vector()> predict_size = [&] { return left.predict_size(b); };
  const Products products{a, b, left.means, a_scale, squares, freedom, sums, predict_size};
  refine_tail(response, products, rules.tail, rules.policy, simd, test);
  if (rules.doubts_even_noise && response.kind == OutcomeKind::quantitative)
    test.statistic =
        bounded_by_student(test.statistic, sum / sd, sum / n / error, products.carriers(response.n));
  const RowGroups& groups = response.row_groups;
  // Rows that come in d copies multiply the logarithm of any tail by d, as they do the square of z. An effect
  // below 1 is not believed, since the groups' squares are the noisier.
  const double grouped = inflated_squares(groups.sums(terms), left.group_leverage, rules.policy) -
                         inflated_squares(groups.take(terms), groups.take(left.leverage), rules.policy);
  const double design_effect = 1 + std::max(grouped, 0.0) / squares;
  test.statistic /= std::sqrt(design_effect);
  test.standard_error *= std::sqrt(design_effect);
  return test;
}

/// What is known of one test's scores before any regression.
struct ScoreSizes {
  double xi_squares;
  double noise;  // the sum of squares that rounding may have put in the means
  bool is_used;
  /// The rounding in a tower mean depends on the group's own values, so nothing may be fitted to it.
  bool has_flat_means;
};

/// A column of tower means.
struct TowerMeans {
  /// It reads them into `values`.
  TowerMeans(const Matrix<const double>& from, Eigen::Ref<Vector> values) : column(from) {
    copy_column(column, 0, values);
    level = values.head(column.rows).mean();
    variation = (values.head(column.rows).array() - level).square().sum();
    squares = variation + static_cast<double>(column.rows) * level * level;
    require(std::isfinite(squares), "column 0 of the tower means is NaN, infinite or too large");
  }

  /// Padded.
  Vector read(bool is_flat) const {
    Vector values(padded(column.rows));
    copy_column(column, 0, values);
    if (is_flat) values.head(column.rows).setConstant(level);
    return values;
  }

  Matrix<const double> column;
  double level, squares, variation;
};

ScoreSizes read_xi(const SharedRegression& shared, const ScoreColumns& scores, const TowerMeans& means,
                   const Design& design, const Rules& rules, Eigen::Ref<Vector> xi) {
  read_column(scores.xi, 0, xi, "xi");
  if (rules.skip_rows) rules.skip_rows(design.column, xi);
  // What is left of a difference of two predictions is rounding at this level.
  const double rounding = kRounding * kRounding * means.squares, xi_squares = xi.squaredNorm();
  const double noise = kTowerRounding * (design.xi_has_units_of_x ? shared.y_squares : xi_squares) + rounding;
  return {xi_squares, noise, xi_squares > (design.xi_has_units_of_x ? 0 : rounding),
          means.variation <= noise};
}

/// The fit of |b| to the regressors other than `left_out`, and to the candidates, or nothing if that is
/// chance.
Vector size_of_xi(const SharedRegression& shared, const Vector& b, const LeftOut& left_out,
                  ProjectedTerms& projected, const Indices& candidates, const Policy& policy,
                  const Kernels& simd) {
  const Index n = shared.response.n;
  Vector size = b.cwiseAbs();
  shared.response.weights.centre(size);
  Dense size_left = size;
  const Vector on_q = shared.residualise(size_left, simd);
  Residuals left(shared, left_out, {size_left.col(0), on_q, size.squaredNorm()}, simd);
  Policy blind_to_y = policy;
  blind_to_y.y_score = INFINITY;
  const Dense products = projected.pool.scores({left.for_scores(candidates)}, simd)[0];
  DoubleSelection(left, candidates, products, kSpanned * size.squaredNorm(), blind_to_y).run(projected, simd);
  const Vector fit = size - left.b;
  const double columns = std::max(left.leverage().sum() - 1, 1.0);
  const double chi_square = static_cast<double>(n) * fit.squaredNorm() / size.squaredNorm();
  return chi_square > columns + policy.size_score * std::sqrt(2 * columns) ? fit : Vector();
}

/// The published statistic, with no regression at all.
TestResult test_unadjusted(const SharedRegression& shared, const ScoreColumns& scores, const Design& design,
                           const Rules& rules, const Kernels& simd) {
  Vector xi(padded(shared.response.n));
  const TowerMeans tower(scores.means, xi);
  const ScoreSizes sizes = read_xi(shared, scores, tower, design, rules, xi);
  if (!sizes.is_used) return untested(Status::unused);
  const Vector means = tower.read(sizes.has_flat_means);
  const Vector none = Vector::Zero(xi.size()), of_groups = Vector::Zero(shared.response.row_groups.count);
  return studentise(shared, {shared.response.y - means, std::move(xi), none, means, of_groups}, rules, simd);
}

/// A few tests' scores and their W, whose projections on the shared columns take one pass over those.
class ProjectedScores {
 public:
  ProjectedScores(const SharedRegression& shared, const std::vector<ScoreColumns>& scores,
                  Span<const Design> designs, const Rules& rules, const Kernels& simd)
      : designs_(designs), zeros_(Vector::Zero(shared.q.rows())), zeros_on_q_(Vector::Zero(shared.q.cols())) {
    const Index count = designs.size;
    Index width = 0;
    for (Index g = 0; g < count; ++g) {
      const bool shares_means =
          g > 0 && scores[designs[g].column].means.data == scores[designs[g - 1].column].means.data;
      tower_of_.push_back(g == 0 ? 0 : tower_of_.back() + !shares_means);
      const bool is_new = g == 0 || designs[g].left_out != designs[g - 1].left_out;
      first_left_out_.push_back(is_new ? width : first_left_out_.back());
      width += is_new ? length(designs[g].left_out) : 0;
    }
    const Index n_scores = count + tower_of_.back() + 1;
    columns_ = large_matrix(shared.q.rows(), n_scores + width);
    basis_.resize(shared.q.cols(), width);
    squares_.resize(n_scores);
    const auto centre_column = [&](Index c) {
      shared.response.weights.centre(columns_.col(c));
      squares_[c] = columns_.col(c).squaredNorm();
    };
    for (Index g = 0; g < count; ++g) {
      const ScoreColumns& of_test = scores[designs[g].column];
      if (tower_of_[g] == length(towers_)) {
        towers_.emplace_back(of_test.means, columns_.col(count + tower_of_[g]));
        centre_column(count + tower_of_[g]);
      }
      sizes.push_back(read_xi(shared, of_test, tower(g), designs[g], rules, columns_.col(g)));
      centre_column(g);
      if (g == 0 || designs[g].left_out != designs[g - 1].left_out)
        basis_.middleCols(first_left_out_[g], length(designs[g].left_out)) =
            shared.left_out_basis(designs[g].left_out);
    }
    on_q_ = shared.residualise(columns_, simd, basis_);
  }

  const TowerMeans& tower(Index g) const { return towers_[tower_of_[g]]; }
  Projected xi(Index g) const { return projected(g); }
  Projected means(Index g) const {
    return sizes[g].has_flat_means ? Projected{zeros_, zeros_on_q_, 0}
                                   : projected(designs_.size + tower_of_[g]);
  }
  LeftOut left_out(Index g) const {
    const Index first = first_left_out_[g], count = length(designs_[g].left_out);
    return {columns_.middleCols(squares_.size() + first, count), basis_.middleCols(first, count)};
  }

  std::vector<ScoreSizes> sizes;

 private:
  Projected projected(Index c) const { return {columns_.col(c), on_q_.col(c), squares_[c]}; }

  Span<const Design> designs_;
  std::vector<TowerMeans> towers_;
  Indices tower_of_, first_left_out_;
  /// The residuals of each test's xi and of each distinct tower mean, and then each distinct W.
  Dense columns_;
  Dense basis_, on_q_;
  Vector squares_, zeros_, zeros_on_q_;
};

std::vector<TestResult> test_adjusted(const SharedRegression& shared,
                                      const std::vector<ScoreColumns>& columns, Span<const Design> designs,
                                      const Pool& pool, const Rules& rules, const Kernels& simd) {
  const ProjectedScores scores(shared, columns, designs, rules, simd);
  Indices used;
  std::deque<Residuals> residuals;
  std::vector<Pool::Request> requests;
  const Indices none;
  for (Index g = 0; g < designs.size; ++g) {
    if (!scores.sizes[g].is_used) continue;
    Residuals& left = residuals.emplace_back(shared, scores.left_out(g), scores.means(g), scores.xi(g), simd);
    if (rules.adjust == Adjust::full && rules.policy.regress_on_tower)
      left.add(scores.means(g), scores.sizes[g].noise);
    if (rules.pooling != Pooling::none && rules.policy.regress_on_tower)
      left.refit_tower(scores.means(g), scores.sizes[g].noise);
    used.push_back(g);
    requests.push_back(left.for_scores(rules.adjust == Adjust::shared ? none : designs[g].candidates));
  }
  const std::vector<Dense> products = pool.scores(requests, simd);

  std::vector<DoubleSelection> selections;
  Indices first_choices;
  for (Index k = 0; k < length(used); ++k) {
    const double floor = kSpanned * scores.sizes[used[k]].xi_squares;
    selections.emplace_back(residuals[k], requests[k].terms, products[k], floor, rules.policy);
    if (!selections[k].next().empty()) first_choices.push_back(selections[k].next().front());
  }
  ProjectedTerms projected(shared, pool, simd);
  projected.prepare(first_choices);

  std::vector<TestResult> tests(designs.size, untested(Status::unused));
  // What one group adds is freed before the next one's turn.
  for (Index k = 0; k < length(used); ++k, residuals.pop_front()) {
    const Index g = used[k], n = shared.response.n;
    const Indices& offered = requests[k].terms;
    Residuals& left = residuals.front();
    selections[k].run(projected, simd);
    if (!(left.b.squaredNorm() > kSpanned * scores.sizes[g].xi_squares)) {
      tests[g] = untested(Status::collinear);
      continue;
    }
    if (rules.keep_residuals) rules.keep_residuals(designs[g].column, left.a, left.b);
    const auto predict_size = [&](const Vector& b) {
      return size_of_xi(shared, b, scores.left_out(g), projected, offered, rules.policy, simd);
    };
    Vector of_groups = left.group_leverage();
    const Vector means = scores.tower(g).read(scores.sizes[g].has_flat_means), leverage = left.leverage();
    // The noise of a law of X that each fold fits anew would flatten the slope. m_G has that noise too.
    const bool has_noisy_law = rules.pooling == Pooling::crossed && rules.policy.regress_on_tower;
    const double with_tower =
        has_noisy_law
            ? shared.response.weights.scaled(left.b).dot((means.array() - scores.tower(g).level).matrix()) /
                  static_cast<double>(n)
            : 0;
    tests[g] = studentise(
        shared, {std::move(left.a), std::move(left.b), leverage, means, std::move(of_groups), predict_size},
        rules, simd);
    if (tests[g].status == Status::tested) tests[g].estimate -= with_tower;
  }
  return tests;
}

}  // namespace

std::vector<ScoreColumns> columns_of_scores(const Scores& scores) {
  std::vector<ScoreColumns> columns;
  for (Index c = 0; c < scores.xi.cols; ++c)
    columns.push_back(
        {part_of(scores.means, 0, c, scores.xi.rows, 1), part_of(scores.xi, 0, c, scores.xi.rows, 1)});
  return columns;
}

std::vector<TestResult> test_groups(const SharedRegression& shared, const std::vector<ScoreColumns>& scores,
                                    const std::vector<Design>& designs, const Pool& pool, const Rules& rules,
                                    const Context& context) {
  // Groups of one task share their passes over the regressors.
  constexpr Index kGroupsPerTask = 9;
  const Kernels& simd = kernels(context);
  std::vector<TestResult> tests(designs.size(), untested(Status::unused));
  parallel_blocks(context, length(designs), kGroupsPerTask, [&](Index first, Index count, int) {
    if (rules.adjust == Adjust::none) {
      for (Index g = first; g < first + count; ++g)
        tests[g] = test_unadjusted(shared, scores[designs[g].column], designs[g], rules, simd);
      return;
    }
    const auto adjusted = test_adjusted(shared, scores, {&designs[first], count}, pool, rules, simd);
    std::copy(adjusted.begin(), adjusted.end(), tests.begin() + first);
  });
  return tests;
}

}  // namespace tpcm::detail
