// From packed genotypes and given coefficients to safe p-values, in C++ alone.
//
//   score_variants GENOTYPES.bed TRAIT.txt COEFFICIENTS.txt
//
// The text files hold one number for each sample, and for each variant. The coefficients must come from other
// samples. Calls may be missing, and variants may repeat. It prints each variant's statistic and -log10 p,
// which are nan and 0 where there is no test.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <fstream>
#include <iterator>
#include <numeric>
#include <stdexcept>
#include <tpcm/genotypes.hpp>
#include <tpcm/hmm.hpp>
#include <tpcm/test_step.hpp>

#include "numbers.hpp"

namespace {

using tpcm::Index;

/// A deterministic start for EM: cluster k leans towards sample k.
tpcm::Hmm starting_model(tpcm::Matrix<const std::int8_t> x, int clusters) {
  tpcm::Hmm model;
  model.kind = tpcm::Hmm::Kind::genotype;
  model.states = clusters;
  model.alphabet = 3;
  for (Index j = 0; j < x.cols; ++j) {
    for (int k = 0; k < clusters; ++k) {
      const int call = x(k % x.rows, j);
      model.allele_freq.push_back(call < 0 ? 0.5 : 0.25 + 0.25 * call);
    }
  }
  model.cluster_weights.assign(model.allele_freq.size(), 1.0 / clusters);
  model.jump.assign(x.cols, 0.01);
  return model;
}

/// (n, p) allele counts by column, with -1 for missing.
std::vector<std::int8_t> read_calls(const char* path, Index n, Index p) {
  const Index bytes = (n + 3) / 4;
  std::ifstream file(path, std::ios::binary);
  const std::vector<std::uint8_t> bed{std::istreambuf_iterator<char>(file), {}};
  if (static_cast<Index>(bed.size()) != 3 + p * bytes || bed[0] != 0x6c || bed[1] != 0x1b || bed[2] != 1) {
    throw std::runtime_error(std::string(path) + " is not a .bed file of these samples and variants");
  }
  tpcm::Indices samples(n);
  std::iota(samples.begin(), samples.end(), 0);
  std::vector<std::int8_t> calls(n * p);
  tpcm::unpack({tpcm::row_major(bed.data() + 3, p, bytes), n}, samples,
               tpcm::column_major(calls.data(), n, p));
  return calls;
}

/// E[x_j | all other variants] under an HMM that is fitted to the calls, (n, p) by column.
Numbers conditional_means(tpcm::Matrix<const std::int8_t> x) {
  const tpcm::Codes codes(x, 3);
  const tpcm::Hmm model = tpcm::fit(starting_model(x, 12), codes, tpcm::FitOptions{}).model;
  std::vector<tpcm::Query> queries;
  for (Index j = 0; j < x.cols; ++j) queries.push_back({{j}, {j}});
  Numbers means(x.rows * x.cols);
  tpcm::conditional_means(model, codes, queries, tpcm::column_major(means.data(), x.rows, x.cols));
  return means;
}

void score(const char* bed_path, const Numbers& y, const Numbers& beta) {
  const auto n = static_cast<Index>(y.size()), p = static_cast<Index>(beta.size());
  const std::vector<std::int8_t> calls = read_calls(bed_path, n, p);
  const Numbers expected = conditional_means(tpcm::column_major(calls.data(), n, p));

  // The regressor m is linear. A missing call takes its variant's mean there, and is never redrawn, so
  // xi = beta_j * (x_j - E[x_j | the rest]) where there is a call, and 0 elsewhere.
  Numbers x(n * p), imputed, m(n), xi(n * p), strength(p);
  for (Index j = 0; j < p; ++j) {
    double sum = 0, called = 0;
    for (Index k = j * n; k < (j + 1) * n; ++k) {
      x[k] = calls[k] < 0 ? NAN : calls[k];
      if (calls[k] < 0) {
        imputed.push_back(expected[k]);
        continue;
      }
      xi[k] = beta[j] * (x[k] - expected[k]);
      sum += x[k];
      called += 1;
    }
    const double mean = sum / std::max(called, 1.0);
    for (Index i = 0; i < n; ++i) {
      const double deviation = calls[j * n + i] < 0 ? 0 : x[j * n + i] - mean;
      m[i] += beta[j] * (mean + deviation);
      strength[j] += std::pow(beta[j] * deviation, 2);
    }
  }
  Numbers tower(n * p);
  for (Index k = 0; k < n * p; ++k) tower[k] = m[k % n] - xi[k];

  // The guards, the adjustment and the tails.
  tpcm::Indices ids(p);
  std::iota(ids.begin(), ids.end(), 0);
  std::vector<tpcm::Hypothesis> hypotheses;
  for (const Index j : ids) hypotheses.push_back({{j}, beta[j] == 0 ? tpcm::Indices{} : tpcm::Indices{j}});
  const tpcm::Response response{y, kind_of(y)};
  const tpcm::Variables variants{tpcm::column_major(x.data(), n, p), ids, imputed};
  const tpcm::TestStep step(response, {/*covariates=*/{}, variants, strength});
  const tpcm::Scores scores{tpcm::column_major(tower.data(), n, p), tpcm::column_major(xi.data(), n, p)};
  for (const tpcm::TestResult& test : step.run(variants, hypotheses, scores)) {
    const bool is_tested = test.status == tpcm::Status::tested;
    std::printf("%.12g\t%.12g\n", test.statistic, is_tested ? tpcm::neg_log10_pvalue(test.statistic) : 0);
  }
}

}  // namespace

int main(int count, char** arguments) {
  try {
    if (count != 4)
      throw std::runtime_error("usage: score_variants GENOTYPES.bed TRAIT.txt COEFFICIENTS.txt");
    score(arguments[1], read_numbers(arguments[2]), read_numbers(arguments[3]));
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 2;
  }
}
