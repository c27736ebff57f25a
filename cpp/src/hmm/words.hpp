// The E step of a discrete chain whose tables all sites share, several sites at a time.
//
// With B(s) = transition * diag(emission of s), a *word* of symbols has the product of their B, and one step
// by that matrix crosses the whole word. So the rows and places that spell one word share its sites' work.
// The expected counts are the gradient of the log-likelihood, taken first in each word's matrix.
#pragma once

#include "hmm/prepared.hpp"

namespace tpcm::detail {

class Words {
 public:
  /// Whether the words are long enough, and their matrices small enough, to beat the sweeps.
  static bool suit(const Hmm& model);

  Words(const Hmm& model, const Codes& x, const Context& context);

  /// Sets the counts as `DiscreteChain` lays them out, and returns the log-likelihood.
  double expectations(const Hmm& model, double* counts, const Context& context) const;

 private:
  template <int N>
  class Pass;

  const Codes& x_;
  Index symbols_;  // the last is "missing", if any code is
  Index length_, n_words_, n_spellings_;
  /// (tiles, words, kTile), from the second site on. The empty word is 0, and w followed by s is w * symbols_
  /// + s + 1.
  std::vector<std::uint16_t> words_;
};

}  // namespace tpcm::detail
