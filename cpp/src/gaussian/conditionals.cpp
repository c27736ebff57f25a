// With d = x - mean (0 where missing) and g = precision * d, a block B given the rest has precision
// precision[B, B] and mean d[B] - precision[B, B]^-1 g[B]. Missing columns join the block, and a Schur
// complement takes them out again.
#include <Eigen/Cholesky>
#include <optional>

#include "random.hpp"
#include "simd/kernels.hpp"
#include "support.hpp"
#include "tpcm/gaussian.hpp"

namespace tpcm {
using namespace detail;
namespace {
// Sources are compiled in groups, so these names are kept apart from those of the statistics.
namespace gaussian {

using Vector = Eigen::VectorXd;
using Dense = Eigen::MatrixXd;

constexpr Index kRows = 96;

/// Writes the transpose into the top left corner of `to`.
void transpose(const Dense& from, Dense& to) {
  for (Index i = 0; i < from.rows(); ++i) {
    for (Index j = 0; j < from.cols(); ++j) to(j, i) = from(i, j);
  }
}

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
    double asymmetry = 0, size = 0;
    for (Index j = 0; j < p_; ++j) {
      for (Index i = 0; i < p_; ++i) {
        const double gap = dense_(i, j) - dense_(j, i);
        asymmetry += gap * gap;
        size += dense_(i, j) * dense_(i, j);
      }
    }
    require(asymmetry <= 1e-12 * size, "the precision must be finite and symmetric");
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

  /// d is (rows, p). A band sets only the `wanted` columns of `out`, and reads only those within their reach.
  void times(const Dense& d, const Indices& wanted, const Kernels& simd, Dense& out) const {
    if (!model_.banded) {
      Dense turned = Dense::Zero(dense_.rows(), d.rows()), product(p_, d.rows());
      transpose(d, turned);
      simd.inner_products(dense_.data(), p_, turned.data(), d.rows(), dense_.rows(), product.data());
      out.resize(d.rows(), p_);
      transpose(product, out);
      return;
    }
    out.resize(d.rows(), p_);
    for (const Index j : wanted) {
      out.col(j).setZero();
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

/// A precision matrix as L L'.
class Cholesky {
 public:
  explicit Cholesky(const Dense& precision) : factor_(precision) {
    const auto finite = [](double v) { return std::isfinite(v); };
    require(std::all_of(precision.data(), precision.data() + precision.size(), finite) &&
                factor_.info() == Eigen::Success,
            "the precision is not positive definite");
  }

  /// L^-T b.
  Dense solve_upper(Dense b) const {
    factor_.matrixU().solveInPlace(b);
    return b;
  }

  /// (L L')^-1 b.
  Dense solve(Dense b) const {
    factor_.matrixL().solveInPlace(b);
    return solve_upper(std::move(b));
  }

 private:
  Eigen::LLT<Dense> factor_;
};

Dense identity(Index size) {
  Dense out = Dense::Zero(size, size);
  for (Index i = 0; i < size; ++i) out(i, i) = 1;
  return out;
}

/// A block's covariance, and a square root of it.
struct Spread {
  explicit Spread(const Dense& precision)
      : root(Cholesky(precision).solve_upper(identity(precision.rows()))),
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

/// A run of rows, as d and g.
struct Batch {
  void load(const Gaussian& model, const Matrix<const double>& x, const Indices& columns, Index first,
            Index count) {
    d.resize(count, x.cols);
    missing.assign(count, {});
    gaps = false;
    for (const Index j : columns) {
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
  }

  Dense d, g;
  std::vector<Indices> missing;  // each row's missing columns
  bool gaps = false;
};

/// The spread of a group in rows where missing columns are tied to it. It keeps its last factorisations,
/// which the next group of the row often shares.
class TiedGroups {
 public:
  TiedGroups(const Precision& precision, const Dense& g) : precision_(precision), g_(g) {}

  /// For a group that is itself missing. All such groups of a run read their laws off one inverse, rather
  /// than factorise each its own. Sets `pull`, which is g for the group once the tied columns are integrated
  /// out.
  Spread within_run(Index row, const Indices& group, const Indices& tied, Vector& pull) {
    Indices run(tied.size() + group.size()), places;
    std::merge(tied.begin(), tied.end(), group.begin(), group.end(), run.begin());
    if (run != inverted_) inverse_ = Spread(precision_.block(run, inverted_ = run)).covariance;
    for (const Index j : group) places.push_back(std::lower_bound(run.begin(), run.end(), j) - run.begin());
    const Index size = length(group);
    Dense covariance(size, size);
    Vector shift = Vector::Zero(size);
    for (Index c = 0; c < size; ++c) {
      for (Index r = 0; r < size; ++r) covariance(r, c) = inverse_(places[r], places[c]);
      for (Index r = 0; r < length(run); ++r) shift[c] += inverse_(r, places[c]) * g_(row, run[r]);
    }
    const Dense group_precision = Cholesky(covariance).solve(identity(size));
    pull.noalias() = group_precision * shift;
    return Spread(group_precision);
  }

  /// For any other group, by a Schur complement. Turns `pull` from the group's g into the same as above.
  Spread beside_run(Index row, const Indices& group, const Indices& tied, Vector& pull) {
    if (tied != factored_) factor_.emplace(precision_.block(tied, factored_ = tied));
    const Dense link = precision_.block(tied, group), weights = factor_->solve(link);
    for (Index t = 0; t < length(tied); ++t) {
      for (Index c = 0; c < pull.size(); ++c) pull[c] -= weights(t, c) * g_(row, tied[t]);
    }
    Dense group_precision = precision_.block(group, group);
    // The factorisation reads the lower triangle alone.
    for (Index c = 0; c < group_precision.cols(); ++c) {
      for (Index r = c; r < group_precision.rows(); ++r)
        group_precision(r, c) -= link.col(r).dot(weights.col(c));
    }
    return Spread(group_precision);
  }

 private:
  const Precision& precision_;
  const Dense& g_;
  Indices inverted_, factored_;
  Dense inverse_;
  std::optional<Cholesky> factor_;
};

/// The conditional laws of some groups, row by row.
class Laws {
 public:
  Laws(const Gaussian& model, const Matrix<const double>& x, const std::vector<Indices>& groups,
       const Context& context)
      : model_(model), x_(x), groups_(groups), context_(context), precision_(model, x) {
    for (const Indices& group : groups) {
      require(!group.empty(), "a group has no columns");
      require_ascending(group, x.cols, "a group");
      require(length(group) <= Gaussian::kMaxDense, "a group is limited to ", Gaussian::kMaxDense,
              " columns");
      poll(context);
      complete_.emplace_back(precision_.block(group, group));
    }
    std::vector<char> is_member(x.cols);
    for (const Indices& group : groups) {
      for (const Index j : group) is_member[j] = true;
    }
    for (Index j = 0; j < x.cols; ++j) {
      all_.push_back(j);
      if (!is_member[j]) continue;
      members_.push_back(j);
      const Index next = std::max(in_reach_.empty() ? 0 : in_reach_.back() + 1, j - precision_.reach);
      for (Index k = next; k <= std::min(j + precision_.reach, x.cols - 1); ++k) in_reach_.push_back(k);
    }
  }

  /// Calls use(row, group number, conditional means, spread) for each row and group.
  template <class Use>
  void each(const Use& use) const {
    each_batch([&](const Batch& batch, Index first) { each_row(batch, first, std::cref(use), true); });
  }

  /// Writes the moments of the members at `places` in each group.
  void moments(const std::vector<Indices>& places, Matrix<double> means, Matrix<double> variances) const {
    Indices starts{0};
    for (const Indices& wanted : places) starts.push_back(starts.back() + length(wanted));
    require_shape(means, x_.rows, starts.back(), "the means");
    require_shape(variances, x_.rows, starts.back(), "the variances");
    map_pages(means, context_);
    map_pages(variances, context_);
    const auto write = [&](Index row, Index group, Span<const double> mean, const Spread& spread) {
      for (Index k = 0; k < length(places[group]); ++k) {
        means(row, starts[group] + k) = mean[places[group][k]];
        variances(row, starts[group] + k) = spread.covariance(places[group][k], places[group][k]);
      }
    };
    each_batch([&](const Batch& batch, Index first) {
      // Complete rows, the usual case, need no algebra of their own. The others are then written over.
      Vector mean(batch.d.rows());
      for (Index number = 0; number < length(groups_); ++number) {
        const Indices& group = groups_[number];
        const Dense& covariance = complete_[number].covariance;
        for (Index k = 0; k < length(places[number]); ++k) {
          const Index c = places[number][k], column = starts[number] + k;
          mean = batch.d.col(group[c]).array() + model_.mean[group[c]];
          for (Index r = 0; r < length(group); ++r) {
            if (covariance(r, c) != 0) mean -= covariance(r, c) * batch.g.col(group[r]);
          }
          for (Index i = 0; i < mean.size(); ++i) means(first + i, column) = mean[i];
          for (Index i = 0; i < mean.size(); ++i) variances(first + i, column) = covariance(c, c);
        }
      }
      if (batch.gaps) each_row(batch, first, std::cref(write), false);
    });
  }

 private:
  void each_batch(const std::function<void(const Batch&, Index first)>& use) const {
    const Kernels& simd = kernels(context_);
    std::vector<Batch> batches(thread_count(context_));
    // A band is little work, so its time goes on fetching columns, which long runs of rows make cheaper.
    const Index long_run = std::clamp<Index>(std::min((1 << 20) / x_.cols, x_.rows / 16) / 8 * 8, kRows, 512);
    parallel_blocks(context_, x_.rows, model_.banded ? long_run : kRows,
                    [&](Index first, Index count, int worker) {
                      Batch& batch = batches[worker];
                      // A gap in reach may tie the groups to columns beyond it.
                      batch.load(model_, x_, in_reach_, first, count);
                      if (batch.gaps && in_reach_ != all_) batch.load(model_, x_, all_, first, count);
                      precision_.times(batch.d, batch.gaps ? all_ : members_, simd, batch.g);
                      use(batch, first);
                    });
  }

  void each_row(const Batch& batch, Index first,
                const std::function<void(Index, Index, Span<const double>, const Spread&)>& use,
                bool with_complete) const {
    TiedGroups with_gaps(precision_, batch.g);
    Indices tied;
    Vector pull;
    std::vector<double> mean;
    for (Index i = 0; i < batch.d.rows(); ++i) {
      const Indices& missing = batch.missing[i];
      if (!with_complete && missing.empty()) continue;
      for (Index number = 0; number < length(groups_); ++number) {
        const Indices& group = groups_[number];
        const Index size = length(group);
        pull.resize(size);
        for (Index c = 0; c < size; ++c) pull[c] = batch.g(i, group[c]);
        tied_columns(missing, group, precision_.reach, tied);
        std::optional<Spread> of_row;
        if (!tied.empty()) {
          const bool all_missing = std::includes(missing.begin(), missing.end(), group.begin(), group.end());
          of_row.emplace(all_missing ? with_gaps.within_run(i, group, tied, pull)
                                     : with_gaps.beside_run(i, group, tied, pull));
        }
        const Spread& spread = of_row ? *of_row : complete_[number];
        mean.resize(size);
        for (Index c = 0; c < size; ++c) {
          mean[c] = model_.mean[group[c]] + batch.d(i, group[c]) - spread.covariance.col(c).dot(pull);
        }
        use(first + i, number, mean, spread);
      }
    }
  }

  const Gaussian& model_;
  const Matrix<const double>& x_;
  const std::vector<Indices>& groups_;
  const Context& context_;
  const Precision precision_;
  std::vector<Spread> complete_;      // each group's, where nothing outside it is missing
  Indices all_, members_, in_reach_;  // columns
};

}  // namespace gaussian
}  // namespace

void conditional_moments(const Gaussian& model, Matrix<const double> x, const std::vector<Indices>& groups,
                         Matrix<double> means, Matrix<double> variances, const Context& context) {
  std::vector<Query> queries;
  for (const Indices& group : groups) queries.push_back({group, group});
  wanted_moments(model, x, queries, means, variances, context);
}

void wanted_moments(const Gaussian& model, Matrix<const double> x, const std::vector<Query>& queries,
                    Matrix<double> means, Matrix<double> variances, const Context& context) {
  std::vector<Indices> groups, places;
  for (const auto& [group, wanted] : queries) {
    groups.push_back(group);
    places.emplace_back();
    for (const Index j : wanted) {
      places.back().push_back(std::find(group.begin(), group.end(), j) - group.begin());
      require(places.back().back() < length(group), "the wanted columns must be in their group");
    }
  }
  gaussian::Laws(model, x, groups, context).moments(places, means, variances);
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
  gaussian::Laws(model, x, {group}, context)
      .each([&](Index row, Index, Span<const double> mean, const auto& spread) {
        for (Index c = 0; c < size; ++c) means(row, c) = mean[c];
        for (Index c = 0; row < covariances.rows && c < size * size; ++c)
          covariances(row, c) = spread.covariance(c);
      });
}

void resample(const Gaussian& model, Matrix<const double> x, const Indices& group, std::uint64_t seed,
              Matrix<double> out, const Context& context) {
  const Index draws = x.rows > 0 ? out.rows / x.rows : 0;
  require_shape(out, draws * x.rows, length(group), "the output");
  gaussian::Laws(model, x, {group}, context)
      .each([&](Index row, Index, Span<const double> mean, const auto& spread) {
        Eigen::VectorXd noise(mean.size), draw(mean.size);
        for (Index d = 0; d < draws; ++d) {
          Stream random(seed, row, d);
          for (double& z : noise) {
            const double radius = std::sqrt(-2 * std::log(random.uniform()));
            z = radius * std::cos(2 * M_PI * random.uniform());
          }
          draw.noalias() = spread.root * noise;
          for (Index c = 0; c < mean.size; ++c) out(d * x.rows + row, c) = mean[c] + draw[c];
        }
      });
}

}  // namespace tpcm
