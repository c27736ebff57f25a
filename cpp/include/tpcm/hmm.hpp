// Hidden Markov models of X: rows are independent chains, columns are sites.
#pragma once

#include <cstdint>
#include <vector>

#include "tpcm/array.hpp"
#include "tpcm/context.hpp"

namespace tpcm {

namespace detail {
struct CodeTiles;
}

/// Observations, checked and laid out for the sweeps. NaN and negative integers are missing.
class Codes {
 public:
  static constexpr int kMaxAlphabet = 127;

  /// T is int8_t, int32_t, int64_t, float or double. `rows` picks and orders rows; empty takes all.
  template <class T>
  Codes(Matrix<const T> x, int alphabet, Span<const Index> rows = {}, const Context& context = {});

  Index rows() const { return rows_; }
  Index sites() const { return sites_; }
  /// The largest code present, or -1.
  int largest() const { return largest_; }

 private:
  friend struct detail::CodeTiles;
  Index rows_, sites_;
  int largest_ = -1;
  std::vector<std::int8_t> data_;
};

/// The parameters, row-major, for K states, M symbols and p sites.
struct Hmm {
  enum class Kind { discrete, haplotype, genotype };
  static constexpr int kMaxStates = 1024, kMaxGenotypeStates = 256;
  static constexpr Index kMaxSites = 10'000'000;

  Kind kind = Kind::discrete;
  int states = 0;
  int alphabet = 0;  // 2 for haplotypes, 3 for genotypes

  // Discrete models.
  std::vector<double> start;       // (K)
  std::vector<double> transition;  // (K, K) or (p - 1, K, K), from row to column
  std::vector<double> emission;    // (K, M) or (p, K, M)

  // Haplotype and genotype models. Before site j a haplotype draws a new cluster from cluster_weights[j]
  // with probability jump[j]; at the first site it always does.
  std::vector<double> allele_freq;      // (p, K)
  std::vector<double> cluster_weights;  // (p, K)
  std::vector<double> jump;             // (p)

  /// Throws unless this is a model of chains with `sites` sites.
  void check(Index sites) const;
};

struct FitOptions {
  Index max_passes = 30;
  /// Stop once a full pass gains less log-likelihood than this for each observation; 0 never stops.
  double tolerance = 0;
  /// The weight, in rows, of the prior that pulls each parameter towards its pooled value.
  double shrinkage = 0.1;
  /// The first `batch_passes` passes update the parameters after every `batch_rows` rows.
  Index batch_passes = 0;
  Index batch_rows = 128;
};

struct Fit {
  Hmm model;
  /// For each pass, the mean log-likelihood of a row under the parameters that it met.
  std::vector<double> log_likelihoods;
};

/// Baum-Welch from `start`, whose shapes say which parameters are shared between sites.
Fit fit(const Hmm& start, const Codes& x, const FitOptions& options, const Context& context = {});

/// One value a row; minus infinity where the model rules the row out.
void log_likelihood(const Hmm& model, const Codes& x, Span<double> out, const Context& context = {});

/// `out` is (n, p * K). For genotypes: the probability that a haplotype picked at random is in the cluster.
void posteriors(const Hmm& model, const Codes& x, Matrix<double> out, const Context& context = {});

/// Sites to hide together, and those among them whose law is wanted. Both ascend.
struct Query {
  Indices hidden, wanted;
};

/// P(X_j = v | all sites that the query does not hide): M columns for each wanted site of each query in turn.
void conditionals(const Hmm& model, const Codes& x, const std::vector<Query>& queries, Matrix<double> out,
                  const Context& context = {});

/// The means of those laws: one column for each wanted site.
void conditional_means(const Hmm& model, const Codes& x, const std::vector<Query>& queries,
                       Matrix<double> out, const Context& context = {});

/// Joint draws of the wanted sites given all that is not hidden. `out` is (draws * n, wanted), by draw.
void resample(const Hmm& model, const Codes& x, const Query& query, std::uint64_t seed,
              Matrix<std::int8_t> out, const Context& context = {});

/// Fills `out`, (n, p), with new rows.
void sample(const Hmm& model, std::uint64_t seed, Matrix<std::int8_t> out, const Context& context = {});

/// A knockoff copy of x, (n, p), by the construction of Sesia, Sabatti and Candes (2019).
void knockoffs(const Hmm& model, const Codes& x, std::uint64_t seed, Matrix<std::int8_t> out,
               const Context& context = {});

}  // namespace tpcm
