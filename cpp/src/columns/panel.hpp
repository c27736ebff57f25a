// The variants of a genome, which are read from their files as they are needed.
#pragma once

#include <functional>

#include "columns/columns.hpp"
#include "stats/dense.hpp"

namespace tpcm::detail {

/// Some variants as a file stores them, for all of its samples. One of the two views is empty.
struct Stored {
  Packed calls;
  Dosages dosages;
  std::shared_ptr<const void> memory;  // what they point into
};

/// The usable variants in genome order. A place is a position in that order. Each variant counts as the
/// copies of its rarer allele, so that no result hangs on which allele a file counts.
struct Panel {
  /// It is called on the calling thread alone.
  std::function<Stored(Span<const Index> places)> read;
  Index n_samples;  // of the files
  bool has_dosages;
  Span<const double> mean, sd;  // of the count that the files store, for each place
  Index block;                  // the most variants to hold at once in a pass

  Index size() const { return mean.size; }
  bool is_flipped(Index place) const { return mean[place] > 1; }
  double rarer_mean(Index place) const { return std::min(mean[place], 2 - mean[place]); }

  /// (places, weights): each standardised variant times each row of weights, over all samples of the files.
  Dense scores(Span<const Index> places, Matrix<const float> weights, const Context& context) const;
  /// The same for variants that are held already, perhaps for fewer samples.
  Dense scores(const Stored& stored, Span<const Index> places, Matrix<const float> weights,
               const Context& context) const;
  /// For all samples of the files, the sum of the standardised variants times `beta`.
  Vector predict(Span<const Index> places, Span<const double> beta, const Context& context) const;
  /// The same for all places in single precision, which is several times quicker.
  std::vector<float> predict_roughly(Span<const double> beta, const Context& context) const;

  /// Some variants on some samples, with each missing entry at its variant's mean.
  std::unique_ptr<Columns> mean_filled(const Stored& stored, Span<const Index> places,
                                       Span<const Index> samples, const Context& context) const;
  /// Whether those columns take two bits an entry, and not sixteen.
  bool stays_packed(const Stored& stored, Span<const Index> samples, const Context& context) const;
  /// The same with each missing entry at 0, for `Columns::impute`.
  std::unique_ptr<Columns> columns(const Stored& stored, Span<const Index> places, Span<const Index> samples,
                                   const Context& context) const;
};

}  // namespace tpcm::detail
