// Credible sets: where a signal's cause probably is, if there are few causes and their effects are linear.
//
// A signal assumes neither, and is wider. docs/fine-mapping.md has the model.
#pragma once

#include <vector>

#include "tpcm/array.hpp"

namespace tpcm {

struct CredibleSet {
  Index signal;     // its place in the list of signals
  Indices members;  // the most probable first
  /// For each member: its posterior inclusion probability, over all effects; and the natural logarithm of its
  /// Bayes factor for this effect, given the others.
  std::vector<double> pips, log_bayes_factors;
};

/// Why a signal has no credible set.
enum class Withheld {
  diffuse,     // its effect is too weak, or spread over variables that have too little in common
  not_linear,  // a curve or an interaction, whose proxies the model would take for causes
  many_classes,
  many_levels  // the table has a `Factor`, which the model does not hold
};

struct WithheldSignal {
  Index signal;
  Withheld reason;
};

}  // namespace tpcm
