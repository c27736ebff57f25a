// With d = x - mean (0 where missing) and g = precision * d, a block B given the rest has precision
// precision[B, B] and mean d[B] - precision[B, B]^-1 g[B]. Missing columns join the block, and a Schur
// complement takes them out again.
#include <Eigen/Cholesky>

#include "random.hpp"
#include "simd/kernels.hpp"
#include "support.hpp"
#include "tpcm/gaussian.hpp"

namespace tpcm {
using namespace detail;
namespace {

using Vector = Eigen::VectorXd;
using Dense = Eigen::MatrixXd;

constexpr Index kRows = 96;

class Precision {
 public:
  Precision(const Gaussian& model, const Matrix<const double>& x) : model_(model), p_(model.mean.size) {
    require(p_ >= 1 && model.precision.cols >= 1, "a Gaussian model needs at least one column");
    require_size(model.mean, p_, "the mean");
    require_shape(model.precision, p_, model.banded ? model.precision.cols : p_, "the precision");
    require_shape(x, x.rows, p_, "X");
    for (const double mean : model.mean) require(std::isfinite(mean), "the mean must be finite");
    reach = model.precision.cols - 1;
    if (model.banded) return;
    require(p_ <= Gaussian::kMaxDense, "a dense precision is limited to ", Gaussian::kMaxDense, " columns");
    dense_.setZero(ceil_div(p_, kTile) * kTile, p_);
    for (Index i = 0; i < p_; ++i) {
      for (Index j = 0; j < p_; ++j) dense_(j, i) = model.precision(i, j);
    }
    require(dense_.topRows(p_).isApprox(dense_.topRows(p_).transpose(), 1e-6),
            "the precision must be finite and symmetric");
  }

  double operator()(Index i, Index j) const {
    if (!model_.banded) return dense_(i, j);
    return std::abs(i - j) > reach ? 0 : model_.precision(std::max(i, j), std::abs(i - j));
  }

  Dense block(const Indices& rows, const Indices& cols) const {
    Dense out(rows.size(), cols.size());
    for (Index j = 0; j < out.cols(); ++j) {
      for (Index i = 0; i < out.rows(); ++i) out(i, j) = (*this)(rows[i], cols[j]);
    }
    return out;
  }

  /// d is (rows, p).
  void times(const Dense& d, const Kernels& simd, Dense& out) const {
    if (!model_.banded) {
      Dense turned = Dense::Zero(dense_.rows(), d.rows()), product(p_, d.rows());
      turned.topRows(p_) = d.transpose();
      simd.inner_products(dense_.data(), p_, turned.data(), d.rows(), dense_.rows(), product.data());
      out = product.transpose();
      return;
    }
    out.setZero(d.rows(), p_);
    for (Index j = 0; j < p_; ++j) {
      for (Index k = std::max<Index>(0, j - reach); k <= std::min(p_ - 1, j + reach); ++k) {
        out.col(j) += (*this)(j, k) * d.col(k);
      }
    }
  }

  Index reach;  // entries further than this from the diagonal are zero

 private:
  const Gaussian& model_;
  Index p_;
  Dense dense_;  // with rows of zeros below it, up to a multiple of kTile
};

Eigen::LLT<Dense> factorise(const Dense& m) {
  Eigen::LLT<Dense> factor(m);
  require(m.allFinite() && factor.info() == Eigen::Success, "the precision is not positive definite");
  return factor;
}

/// A block's covariance, and a square root of it.
struct Spread {
  explicit Spread(const Dense& precision)
      : root(factorise(precision).matrixU().solve(Dense::Identity(precision.rows(), precision.rows()))),
        covariance(root * root.transpose()) {}
  Dense root, covariance;
};

// The missing columns outside the group that a chain of non-zero entries ties to it.
void tied_columns(const Indices& missing, const Indices& group, Index reach, Indices& out) {
  auto low = std::lower_bound(missing.begin(), missing.end(), group.front());
  auto high = std::upper_bound(low, missing.end(), group.back());
  for (Index edge = group.front(); low != missing.begin() && edge - low[-1] <= reach;) edge = *--low;
  for (Index edge = group.back(); high != missing.end() && *high - edge <= reach;) edge = *high++;
  out.clear();
  std::set_difference(low, high, group.begin(), group.end(), std::back_inserter(out));
}

/// Calls use(row, group number, conditional mean, spread) for each row and group.
template <class Use>
void each_law(const Gaussian& model, const Matrix<const double>& x, const std::vector<Indices>& groups,
              const Context& context, Use&& use) {
  const Precision precision(model, x);
  std::vector<Spread> complete;
  for (const Indices& group : groups) {
    require(!group.empty(), "a group has no columns");
    require_ascending(group, x.cols, "a group");
    require(length(group) <= Gaussian::kMaxDense, "a group is limited to ", Gaussian::kMaxDense, " columns");
    poll(context);
    complete.emplace_back(precision.block(group, group));
  }
  const bool all_single = std::all_of(groups.begin(), groups.end(), [](auto& g) { return g.size() == 1; });
  const Kernels& simd = kernels(context);
  std::vector<std::pair<Dense, Dense>> buffers(thread_count(context));
  // A band is little work, so its time goes on fetching columns, which long runs of rows make cheaper.
  const Index block =
      model.banded ? std::clamp<Index>(std::min((1 << 20) / x.cols, x.rows / 16) / 8 * 8, kRows, 512) : kRows;
  parallel_blocks(context, x.rows, block, [&](Index first, Index count, int worker) {
    Dense &d = buffers[worker].first, &g = buffers[worker].second;
    d.resize(count, x.cols);
    std::vector<Indices> missing(count);
    bool gaps = false;
    for (Index j = 0; j < x.cols; ++j) {
      const double centre = model.mean[j];
      for (Index i = 0; i < count; ++i) d(i, j) = x(first + i, j) - centre;
      if (std::isfinite(d.col(j).sum())) continue;
      gaps = true;
      for (Index i = 0; i < count; ++i) {
        require(!std::isinf(d(i, j)), "X is infinite at row ", first + i, ", column ", j);
        if (!std::isnan(d(i, j))) continue;
        d(i, j) = 0;
        missing[i].push_back(j);
      }
    }
    precision.times(d, simd, g);
    // Single columns of complete rows, the usual case, need no algebra.
    for (Index number = 0; number < length(groups); ++number) {
      if (groups[number].size() > 1) continue;
      const Index j = groups[number][0];
      const double centre = model.mean[j], variance = complete[number].covariance(0);
      const double *own = &d(0, j), *pull = &g(0, j);
      const Spread& spread = complete[number];
      const auto answer = [&](Index i) {
        use(first + i, number, Eigen::Matrix<double, 1, 1>(centre + own[i] - variance * pull[i]), spread);
      };
      for (Index i = 0; !gaps && i < count; ++i) answer(i);
      for (Index i = 0; gaps && i < count; ++i) {
        if (missing[i].empty()) answer(i);
      }
    }
    Indices tied, factored, inverted;
    Dense inverse;
    Eigen::LLT<Dense> factor;
    Vector pull, mean;
    for (Index i = 0; i < count; ++i) {
      if (all_single && missing[i].empty()) continue;
      for (Index number = 0; number < length(groups); ++number) {
        const Indices& group = groups[number];
        const Index size = length(group);
        if (size == 1 && missing[i].empty()) continue;
        const auto finish = [&](const Spread& spread) {
          mean.resize(size);
          for (Index c = 0; c < size; ++c) {
            mean[c] = model.mean[group[c]] + d(i, group[c]) - spread.covariance.col(c).dot(pull);
          }
          use(first + i, number, mean, spread);
        };
        pull.resize(size);
        for (Index c = 0; c < size; ++c) pull[c] = g(i, group[c]);
        tied_columns(missing[i], group, precision.reach, tied);
        if (tied.empty()) {
          finish(complete[number]);
          continue;
        }
        if (std::includes(missing[i].begin(), missing[i].end(), group.begin(), group.end())) {
          // All missing groups of a run read their laws off one inverse, rather than factorise each its own.
          Indices run;
          std::merge(tied.begin(), tied.end(), group.begin(), group.end(), std::back_inserter(run));
          if (run != inverted) inverse = Spread(precision.block(run, inverted = run)).covariance;
          Indices places;
          for (const Index j : group)
            places.push_back(std::lower_bound(run.begin(), run.end(), j) - run.begin());
          const Dense own = factorise(inverse(places, places)).solve(Dense::Identity(size, size));
          const Vector gradient = g.row(i)(run).transpose();
          pull = own * (inverse(Eigen::all, places).transpose() * gradient);
          finish(Spread(own));
          continue;
        }
        if (tied != factored) factor = factorise(precision.block(tied, factored = tied));
        const Dense link = precision.block(tied, group), weights = factor.solve(link);
        for (Index t = 0; t < length(tied); ++t) pull -= weights.row(t).transpose() * g(i, tied[t]);
        finish(Spread(precision.block(group, group) - link.transpose() * weights));
      }
    }
  });
}

}  // namespace

void conditional_moments(const Gaussian& model, Matrix<const double> x, const std::vector<Indices>& groups,
                         Matrix<double> means, Matrix<double> variances, const Context& context) {
  Indices starts{0};
  for (const Indices& group : groups) starts.push_back(starts.back() + length(group));
  require_shape(means, x.rows, starts.back(), "the means");
  require_shape(variances, x.rows, starts.back(), "the variances");
  map_pages(means, context);
  map_pages(variances, context);
  each_law(model, x, groups, context, [&](Index row, Index group, const auto& mean, const Spread& spread) {
    for (Index c = 0; c < mean.size(); ++c) {
      means(row, starts[group] + c) = mean[c];
      variances(row, starts[group] + c) = spread.covariance(c, c);
    }
  });
}

void conditional_block(const Gaussian& model, Matrix<const double> x, const Indices& group,
                       Matrix<double> means, Matrix<double> covariances, const Context& context) {
  const Index size = length(group);
  require_shape(means, x.rows, size, "the means");
  require_shape(covariances, covariances.rows == 1 ? 1 : x.rows, size * size, "the covariances");
  require_data(x, "X");
  for (Index j = 0; covariances.rows < x.rows && j < x.cols; ++j) {
    if (std::binary_search(group.begin(), group.end(), j)) continue;
    for (Index i = 0; i < x.rows; ++i) {
      require(!std::isnan(x(i, j)), "X is missing outside the group, so each row needs its own covariance");
    }
  }
  each_law(model, x, {group}, context, [&](Index row, Index, const auto& mean, const Spread& spread) {
    for (Index c = 0; c < size; ++c) means(row, c) = mean[c];
    for (Index c = 0; row < covariances.rows && c < size * size; ++c)
      covariances(row, c) = spread.covariance(c);
  });
}

void resample(const Gaussian& model, Matrix<const double> x, const Indices& group, std::uint64_t seed,
              Matrix<double> out, const Context& context) {
  const Index draws = x.rows > 0 ? out.rows / x.rows : 0;
  require_shape(out, draws * x.rows, length(group), "the output");
  each_law(model, x, {group}, context, [&](Index row, Index, const auto& mean, const Spread& spread) {
    Vector noise(mean.size()), draw(mean.size());
    for (Index d = 0; d < draws; ++d) {
      Stream random(seed, row, d);
      for (double& z : noise) {
        const double radius = std::sqrt(-2 * std::log(random.uniform()));
        z = radius * std::cos(2 * M_PI * random.uniform());
      }
      draw.noalias() = spread.root * noise;
      for (Index c = 0; c < mean.size(); ++c) out(d * x.rows + row, c) = mean[c] + draw[c];
    }
  });
}

}  // namespace tpcm
