// From packed genotypes and given coefficients to safe p-values, in C++ alone.
//
//   score_variants GENOTYPES.bed TRAIT.txt COEFFICIENTS.txt
//
// The text files hold one number for each sample, and for each variant. The coefficients must come from other
// samples, and no call may be missing. It prints each used variant's number, statistic and -log10 p.
#include <algorithm>
#include <cstdio>
#include <fstream>
#include <iterator>
#include <numeric>
#include <stdexcept>
#include <tpcm/genotypes.hpp>
#include <tpcm/hmm.hpp>
#include <tpcm/statistics.hpp>

namespace {

using tpcm::Index;

std::vector<double> read_numbers(const char* path) {
  std::ifstream file(path);
  std::vector<double> numbers{std::istream_iterator<double>(file), {}};
  if (!file.eof() || numbers.empty())
    throw std::runtime_error(std::string(path) + " must hold numbers alone");
  return numbers;
}

/// A deterministic start for EM: cluster k leans towards sample k.
tpcm::Hmm starting_model(tpcm::Matrix<const std::int8_t> x, int clusters) {
  tpcm::Hmm model;
  model.kind = tpcm::Hmm::Kind::genotype;
  model.states = clusters;
  model.alphabet = 3;
  for (Index j = 0; j < x.cols; ++j) {
    for (int k = 0; k < clusters; ++k) model.allele_freq.push_back(0.25 + 0.25 * x(k % x.rows, j));
  }
  model.cluster_weights.assign(model.allele_freq.size(), 1.0 / clusters);
  model.jump.assign(x.cols, 0.01);
  return model;
}

void score(const char* bed_path, const std::vector<double>& y, const std::vector<double>& beta) {
  const auto n = static_cast<Index>(y.size()), p = static_cast<Index>(beta.size()), bytes = (n + 3) / 4;
  std::ifstream file(bed_path, std::ios::binary);
  const std::vector<std::uint8_t> bed{std::istreambuf_iterator<char>(file), {}};
  if (static_cast<Index>(bed.size()) != 3 + p * bytes || bed[0] != 0x6c || bed[1] != 0x1b || bed[2] != 1) {
    throw std::runtime_error(std::string(bed_path) + " is not a .bed file of these samples and variants");
  }

  // The law of X.
  tpcm::Indices samples(n);
  std::iota(samples.begin(), samples.end(), 0);
  std::vector<std::int8_t> calls(n * p);
  const auto x = tpcm::column_major(calls.data(), n, p);
  tpcm::unpack({tpcm::row_major(bed.data() + 3, p, bytes), n}, samples, x);
  if (std::count(calls.begin(), calls.end(), -1) > 0) throw std::runtime_error("some calls are missing");
  const tpcm::Codes codes(tpcm::Matrix<const std::int8_t>(x), 3);
  const tpcm::Hmm model = tpcm::fit(starting_model(x, 12), codes, tpcm::FitOptions{}).model;

  // The linear tower: xi = beta_j * (x_j - E[x_j | the rest]).
  tpcm::Indices used;
  std::vector<tpcm::Query> queries;
  std::vector<double> m(n), shared;
  for (Index j = 0; j < p; ++j) {
    if (beta[j] == 0) continue;
    used.push_back(j);
    queries.push_back({{j}, {j}});
    shared.insert(shared.end(), &x(0, j), &x(0, j) + n);
    for (Index i = 0; i < n; ++i) m[i] += beta[j] * x(i, j);
  }
  const auto s = static_cast<Index>(used.size());
  std::vector<double> xi_values(n * s), mean_values(n * s);
  const auto xi = tpcm::column_major(xi_values.data(), n, s),
             means = tpcm::column_major(mean_values.data(), n, s);
  tpcm::conditional_means(model, codes, queries, xi);
  std::vector<tpcm::GroupDesign> designs;
  for (Index c = 0; c < s; ++c) {
    for (Index i = 0; i < n; ++i) {
      xi(i, c) = beta[used[c]] * (x(i, used[c]) - xi(i, c));
      means(i, c) = m[i] - xi(i, c);
    }
    // Its 32 neighbours on each side may join its regression.
    designs.push_back({{c}, {}});
    for (Index j = std::max<Index>(0, used[c] - 32); j < std::min(p, used[c] + 33); ++j) {
      if (beta[j] == 0) designs.back().candidates.push_back(j);
    }
  }

  // The adjustment and the tails.
  const std::vector<double> pool(calls.begin(), calls.end());
  const tpcm::ResidualTest test(y, tpcm::column_major(shared.data(), n, s), 0);
  const auto tests = test.run(means, xi, designs, tpcm::column_major(pool.data(), n, p), tpcm::Adjust::full,
                              tpcm::Tail::automatic);
  for (Index c = 0; c < s; ++c) {
    const double z = tests[c].statistic;
    const bool tested = tests[c].status == tpcm::Status::tested;
    std::printf("%lld\t%.12g\t%.12g\n", static_cast<long long>(used[c]), z,
                tested ? tpcm::neg_log10_pvalue(z) : 0);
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
