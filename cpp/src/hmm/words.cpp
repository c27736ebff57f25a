#include "hmm/words.hpp"

#include <Eigen/Core>
#include <numeric>
#include <utility>

namespace tpcm::detail {
namespace {

/// The matrices of so many words stay in the cache.
constexpr Index kMostSpellings = 256;
/// With more of either, the sweeps are as fast.
constexpr int kMostStates = 8, kMostCodes = 3;
/// A task's words outnumber their spellings enough to pay for its gradient.
constexpr Index kWordsPerTask = 8192, kMostTasks = 16;
/// Rows whose steps interleave, since each waits on its last.
constexpr Index kAbreast = 4;

}  // namespace

bool Words::suit(const Hmm& m) {
  return m.kind == Hmm::Kind::discrete && has_shared_transition(m) && has_shared_emission(m) &&
         m.states <= kMostStates && m.alphabet <= kMostCodes;
}

Words::Words(const Hmm& model, const Codes& x, const Context& context)
    : x_(x), symbols_(model.alphabet), length_(0), n_spellings_(1) {
  const Index tiles = CodeTiles::count(x), p = x.sites();
  const auto rows_of = [&](Index t) { return std::min<Index>(kTile, x.rows() - t * kTile); };
  // The rows past the last count as missing.
  Index gaps = 0;
  for (Index t = 0; t < tiles; ++t) {
    gaps += std::count(CodeTiles::at(x, t), CodeTiles::at(x, t) + p * kTile, -1) - (kTile - rows_of(t)) * p;
  }
  symbols_ = std::max<Index>(symbols_ + (gaps > 0), 2);
  for (Index whole = symbols_; whole <= kMostSpellings; whole *= symbols_, ++length_) n_spellings_ += whole;
  n_words_ = ceil_div(p - 1, length_);
  words_.resize(tiles * n_words_ * kTile);
  parallel_for(context, tiles, [&](Index t, int) {
    const auto base = static_cast<std::uint16_t>(symbols_);
    for (Index w = 0; w < n_words_; ++w) {
      std::uint16_t spelt[kTile] = {};
      for (Index j = 1 + w * length_; j < std::min(1 + (w + 1) * length_, p); ++j) {
        const std::int8_t* codes = CodeTiles::at(x, t) + j * kTile;
        for (int i = 0; i < kTile; ++i) {
          spelt[i] = static_cast<std::uint16_t>(spelt[i] * base + (codes[i] < 0 ? base : codes[i] + 1));
        }
      }
      std::copy_n(spelt, kTile, &words_[(t * n_words_ + w) * kTile]);
    }
  });
}

/// One pass, with the states padded to N.
template <int N>
class Words::Pass {
  using Square = Eigen::Matrix<double, N, N>;
  using Message = Eigen::Matrix<double, N, 1>;

 public:
  Pass(const Words& words, const Hmm& model)
      : w_(words),
        K_(model.states),
        M_(model.alphabet),
        emission_(words.symbols_, Message::Zero()),
        matrices_(words.n_spellings_, Square::Identity()),
        transposed_(words.n_spellings_) {
    Square move = Square::Zero();
    for (int k = 0; k < K_; ++k) {
      start_[k] = model.start[k];
      for (int l = 0; l < K_; ++l) move(k, l) = model.transition[k * K_ + l];
      for (Index s = 0; s < w_.symbols_; ++s) emission_[s][k] = s < M_ ? model.emission[k * M_ + s] : 1;
    }
    for (Index word = 1; word < w_.n_spellings_; ++word) {
      const Index stem = (word - 1) / w_.symbols_, last = (word - 1) % w_.symbols_;
      if (stem == 0) matrices_[word] = move * emission_[last].asDiagonal();
      if (stem > 0) matrices_[word] = matrices_[stem].lazyProduct(matrices_[last + 1]);
      transposed_[word] = matrices_[word].transpose();
    }
  }

  /// Adds to the counts, for rows [first, end) where `first` starts a tile. Returns their log-likelihood.
  double add_rows(Index first, Index end, double* counts) const {
    std::vector<Square> gradients(w_.n_spellings_, Square::Zero());
    std::vector<Step> steps(w_.n_words_ * kAbreast);
    double total = 0;
    for (Index row = first; row < end; row += kAbreast) {
      total += sweep(row, std::min(kAbreast, end - row), steps.data(), gradients.data(), counts);
    }
    // From each word to its stem and its last symbol.
    for (Index word = w_.n_spellings_ - 1; word > w_.symbols_; --word) {
      const Index stem = (word - 1) / w_.symbols_, last = (word - 1) % w_.symbols_;
      gradients[stem] += gradients[word].lazyProduct(transposed_[last + 1]);
      gradients[last + 1] += transposed_[stem].lazyProduct(gradients[word]);
    }
    for (Index s = 0; s < w_.symbols_; ++s) {
      for (int k = 0; k < K_; ++k) {
        for (int l = 0; l < K_; ++l) {
          counts[k * K_ + l] += gradients[s + 1](k, l) * emission_[s][l];
          if (s < M_) counts[K_ * K_ + l * M_ + s] += gradients[s + 1](k, l) * matrices_[s + 1](k, l);
        }
      }
    }
    return total;
  }

 private:
  struct Step {
    Message before;
    double scale;  // 1 / P(the word | all before it)
  };

  __attribute__((flatten)) double sweep(Index first, Index rows, Step* steps, Square* gradients,
                                        double* counts) const {
    const std::int8_t* codes = CodeTiles::at(w_.x_, first / kTile) + first % kTile;
    const std::uint16_t* words = w_.words_.data() + first / kTile * w_.n_words_ * kTile;
    Message a[kAbreast], b[kAbreast], at_first[kAbreast];
    double log_likelihood = 0, product = 1;
    const auto normalise = [&](Message& message) {
      const double total = message.sum(), scale = 1 / total;
      message *= scale;
      // No word is less likely than 1e-64, so the product stays in range.
      if ((product *= total) < 1e-200) log_likelihood += std::log(std::exchange(product, 1));
      return scale;
    };
    for (Index i = 0; i < rows; ++i) {
      a[i] = start_.cwiseProduct(emission_[codes[i] < 0 ? M_ : codes[i]]);
      normalise(a[i]);
      at_first[i] = a[i];
      b[i].setOnes();
    }
    for (Index w = 0; w < w_.n_words_; ++w) {
      for (Index i = 0; i < rows; ++i) {
        const Message before = steps[w * kAbreast + i].before = a[i];
        Message after = transposed_[words[w * kTile + first % kTile + i]].lazyProduct(before);
        steps[w * kAbreast + i].scale = normalise(after);
        a[i] = after;
      }
    }
    for (Index w = w_.n_words_ - 1; w >= 0; --w) {
      for (Index i = 0; i < rows; ++i) {
        const Index word = words[w * kTile + first % kTile + i];
        const Message before = steps[w * kAbreast + i].before, after = b[i] * steps[w * kAbreast + i].scale;
        b[i] = matrices_[word].lazyProduct(after);
        gradients[word] += before.lazyProduct(after.transpose());
      }
    }
    for (Index i = 0; i < rows; ++i) {
      for (int k = 0; k < K_; ++k) {
        counts[K_ * (K_ + M_) + k] += at_first[i][k] * b[i][k];
        if (codes[i] >= 0) counts[K_ * K_ + k * M_ + codes[i]] += at_first[i][k] * b[i][k];
      }
    }
    return log_likelihood + std::log(product);
  }

  const Words& w_;
  const int K_, M_;
  Message start_ = Message::Zero();
  std::vector<Message> emission_;
  std::vector<Square> matrices_, transposed_;
};

double Words::expectations(const Hmm& model, double* counts, const Context& context) const {
  const Index size = model.states * (model.states + model.alphabet + 1);
  const Index tiles =
      std::max(ceil_div(kWordsPerTask, kTile * (n_words_ + 1)), CodeTiles::count(x_) / kMostTasks);
  const Index block = kTile * tiles, tasks = ceil_div(x_.rows(), block);
  std::vector<double> parts(tasks * size), log_likelihoods(tasks);
  const auto run = [&](const auto& pass) {
    parallel_blocks(context, x_.rows(), block, [&](Index first, Index count, int) {
      std::vector<double> block_counts(size);
      log_likelihoods[first / block] = pass.add_rows(first, first + count, block_counts.data());
      std::copy(block_counts.begin(), block_counts.end(), &parts[first / block * size]);
    });
  };
  if (model.states <= 4) {
    run(Pass<4>(*this, model));
  } else if (model.states <= 6) {
    run(Pass<6>(*this, model));
  } else {
    run(Pass<kMostStates>(*this, model));
  }
  std::fill_n(counts, size, 0.0);
  for (Index k = 0; k < tasks * size; ++k) counts[k % size] += parts[k];
  return std::accumulate(log_likelihoods.begin(), log_likelihoods.end(), 0.0);
}

}  // namespace tpcm::detail
