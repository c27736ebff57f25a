// Baum-Welch, with shrinkage and optional mini-batches.
#include <numeric>
#include <optional>

#include "hmm/words.hpp"

namespace tpcm {
using namespace detail;
namespace {

// No fitted probability falls below these, which keeps single-precision messages in range.
constexpr double kLeastProbability = 1e-8, kLeastAlleleFreq = 1e-4, kLeastJump = 1e-6, kMostJump = 0.99;
// The weight of a mini-batch against all those before it.
constexpr double kBatchStep = 0.8;

/// law = (counts + prior) / total, where `prior` may be null for a flat one; both have weight `strength`.
void normalise(const double* counts, const double* prior, double strength, int n, double* law) {
  strength += 1e-12;
  const double scale = 1 / (std::accumulate(counts, counts + n, 0.0) + strength);
  const double keep = 1 - n * kLeastProbability;
  for (int i = 0; i < n; ++i) {
    law[i] = (counts[i] + strength * (prior ? prior[i] : 1.0 / n)) * scale * keep + kLeastProbability;
  }
}

class Trainer {
 public:
  Trainer(const Hmm& start, const Codes& x, double shrinkage, const Context& context)
      : model(start),
        x_(x),
        context_(context),
        shrinkage_(shrinkage),
        K_(start.states),
        M_(start.alphabet),
        discrete_(start.kind == Hmm::Kind::discrete),
        blocks_(discrete_ && has_shared_transition(start) && has_shared_emission(start) ? 1 : x.sites()),
        stride_(ceil_div(discrete_ ? K_ * (K_ + M_ + 1) : 3 * K_, kTile) * kTile),
        counts_(blocks_ * stride_),
        partial_(context),
        prepared_(soften(model), x.sites()),
        tiles_(start, x, context) {
    if (Words::suit(start)) words_.emplace(start, x, context);
  }

  /// Blends the expected counts of tiles [first, end), scaled up to all rows, into the running counts with
  /// weight `step`, and updates the parameters. Returns those rows' log-likelihood.
  double update(Index first, Index end, double step) {
    // A discrete chain has no mini-batches.
    if (words_) {
      const double log_likelihood = words_->expectations(model, counts_.data(), context_);
      maximise_discrete();
      return log_likelihood;
    }
    const Kernels& simd = kernels(context_);
    const Index size = length(counts_), rows = std::min(end * kTile, x_.rows()) - first * kTile;
    const double gain = step * static_cast<double>(x_.rows()) / static_cast<double>(rows);
    // Tasks depend on the data alone, and are summed in order, a wave at a time. Long ones leave less to sum,
    // and short ones at the end let the threads finish together.
    Indices starts{first};
    while (starts.back() < end)
      starts.push_back(starts.back() + std::clamp<Index>((end - starts.back()) / 8, 1, 8));
    const Index tasks = length(starts) - 1;
    const Index wave = std::min(tasks, std::max<Index>(4 * thread_count(context_), (1 << 20) / size));
    // A spare cache line keeps neighbouring tasks' prefetches apart.
    const Index pitch = size + 2 * kTile;
    float* const partial = partial_.get<float>(0, wave * pitch * 4);
    std::vector<double> log_likelihoods(tasks);
    for (Index begin = 0; begin < tasks; begin += wave) {
      const Index count = std::min(wave, tasks - begin);
      parallel_for(context_, count, [&](Index i, int worker) {
        float* to = &partial[i * pitch];
        std::fill_n(to, size, 0.0F);
        for (Index t = starts[begin + i]; t < starts[begin + i + 1]; ++t) {
          log_likelihoods[begin + i] += simd.expectations(prepared_.view(), tiles_.get(t, worker), to);
        }
      });
      parallel_blocks(context_, blocks_, 32, [&](Index block, Index blocks, int) {
        double* sum = &counts_[block * stride_];
        const Index n = blocks * stride_;
        for (Index c = 0; begin == 0 && c < n; ++c) sum[c] *= 1 - step;
        for (Index i = 0; i < count; ++i) {
          const float* part = &partial[i * pitch + block * stride_];
          for (Index c = 0; c < n; ++c) sum[c] += gain * part[c];
        }
        if (!discrete_ && begin + count == tasks) maximise_clusters(block, block + blocks);
      });
    }
    if (discrete_) maximise_discrete();
    return std::accumulate(log_likelihoods.begin(), log_likelihoods.end(), 0.0);
  }

  Hmm model;

 private:
  static const Hmm& soften(Hmm& m) {
    const auto lift = [](std::vector<double>& laws, int n) {
      for (Index i = 0; i < length(laws); i += n) normalise(&laws[i], nullptr, 0, n, &laws[i]);
    };
    lift(m.start, m.states);
    lift(m.transition, m.states);
    lift(m.emission, m.alphabet);
    lift(m.cluster_weights, m.states);
    for (double& theta : m.allele_freq) theta = std::clamp(theta, kLeastAlleleFreq, 1 - kLeastAlleleFreq);
    for (double& r : m.jump) r = std::clamp(r, kLeastJump, kMostJump);
    return m;
  }

  void maximise_clusters(Index first, Index end) {
    // Genotype counts are for one haplotype of the two.
    const double prior = shrinkage_ / (M_ - 1) + 1e-12, rows = static_cast<double>(x_.rows());
    for (Index j = first; j < end; ++j) {
      const double *ones = &counts_[j * stride_], *zeros = ones + K_, *jumps = zeros + K_;
      const double all_ones = std::accumulate(ones, zeros, 0.0),
                   all_zeros = std::accumulate(zeros, jumps, 0.0);
      const double pooled = (all_ones + 0.25) / (all_ones + all_zeros + 0.5);
      for (int k = 0; k < K_; ++k) {
        const double theta = (ones[k] + prior * pooled) / (ones[k] + zeros[k] + prior);
        model.allele_freq[j * K_ + k] = std::clamp(theta, kLeastAlleleFreq, 1 - kLeastAlleleFreq);
      }
      normalise(jumps, nullptr, prior * K_, K_, &model.cluster_weights[j * K_]);
      const double r = (std::accumulate(jumps, jumps + K_, 0.0) + prior) / (rows + 2 * prior);
      model.jump[j] = j == 0 ? 1 : std::clamp(r, kLeastJump, kMostJump);
    }
    prepared_.update_sites(model, first, end);
  }

  // Each table is (K, width) at `offset` in a site's counts. Shared tables pool all sites; per-site ones are
  // pulled towards that pooled table.
  void maximise_table(std::vector<double>& table, const std::vector<double>& counts, Index offset,
                      int width) {
    const Index size = Index{K_} * width;
    std::vector<double> pooled(size);
    for (Index j = 0; j < blocks_; ++j) {
      for (Index c = 0; c < size; ++c) pooled[c] += counts[j * stride_ + offset + c];
    }
    for (Index c = 0; c < size; c += width) normalise(&pooled[c], nullptr, shrinkage_, width, &pooled[c]);
    if (length(table) == size) {
      table = pooled;
      return;
    }
    for (Index c = 0; c < length(table); c += width) {
      normalise(&counts[c / size * stride_ + offset + c % size], &pooled[c % size], shrinkage_ * width, width,
                &table[c]);
    }
  }

  void maximise_discrete() {
    // The kernel leaves each transition's own probability out of its count.
    std::vector<double> counts = counts_;
    const ChainView<float>& view = prepared_.view();
    for (Index j = 0; j < blocks_; ++j) {
      for (Index c = 0; c < K_ * K_; ++c)
        counts[j * stride_ + c] *= view.transition[j * view.transition_stride + c];
    }
    maximise_table(model.transition, counts, 0, K_);
    maximise_table(model.emission, counts, K_ * K_, M_);
    normalise(&counts[K_ * (K_ + M_)], nullptr, shrinkage_, K_, model.start.data());
    prepared_ = Prepared<float>(model, x_.sites());
  }

  const Codes& x_;
  const Context& context_;
  const double shrinkage_;
  const int K_, M_;
  const bool discrete_;
  const Index blocks_, stride_;
  std::vector<double> counts_;  // (blocks, stride): one block a site, or one for all
  Scratch partial_;
  Prepared<float> prepared_;
  Tiles tiles_;
  std::optional<Words> words_;
};

}  // namespace

Fit fit(const Hmm& start, const Codes& x, const FitOptions& options, const Context& context) {
  check_data(start, x);
  require(x.rows() > 0, "an HMM cannot be fitted to no rows");
  require(options.max_passes >= 0 && options.batch_passes >= 0 && options.batch_rows > 0,
          "the numbers of passes must not be negative, and a batch needs rows");
  require(options.tolerance >= 0 && options.shrinkage >= 0 && std::isfinite(options.shrinkage),
          "the tolerance and the shrinkage must be finite and not negative");
  require(options.batch_passes == 0 || start.kind != Hmm::Kind::discrete,
          "mini-batches are for haplotype and genotype models");
  Trainer trainer(start, x, options.shrinkage, context);
  const double rows = static_cast<double>(x.rows());
  std::vector<double> history;
  for (Index pass = 0; pass < options.max_passes; ++pass) {
    const Index batches = pass < options.batch_passes
                              ? std::max<Index>(1, CodeTiles::count(x) / ceil_div(options.batch_rows, kTile))
                              : 1;
    double total = 0;
    for (Index b = 0; b < batches; ++b) {
      const bool fresh = batches == 1 || (pass == 0 && b == 0);
      total += trainer.update(CodeTiles::count(x) * b / batches, CodeTiles::count(x) * (b + 1) / batches,
                              fresh ? 1 : kBatchStep);
    }
    history.push_back(total / rows);
    if (context.progress) context.progress(pass + 1, options.max_passes);
    const bool comparable = options.tolerance > 0 && pass > options.batch_passes + 1;
    if (comparable && history[pass] - history[pass - 1] < options.tolerance * static_cast<double>(x.sites()))
      break;
  }
  return {std::move(trainer.model), std::move(history)};
}

}  // namespace tpcm
