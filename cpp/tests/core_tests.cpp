// Tests of the core with no Python, on every instruction set that the CPU runs. They are what the sanitizer,
// Clang, no-OpenMP and emulated builds run; the finer comparisons with NumPy are in the Python tests.
#include <cstdio>
#include <numeric>
#include <random>
#include <thread>
#include <tpcm/gaussian.hpp>
#include <tpcm/genotypes.hpp>
#include <tpcm/hmm.hpp>
#include <tpcm/statistics.hpp>
#include <tpcm/test_step.hpp>
#include <utility>

#include "checks.hpp"
#include "columns/columns.hpp"
#include "plain_trees.hpp"

namespace {
using namespace tpcm;
using Bytes = std::vector<std::int8_t>;

Doubles laws(Index rows, Index width, unsigned seed) {
  Doubles out = uniform(rows * width, seed);
  for (auto row = out.begin(); row != out.end(); row += width) {
    const double total = std::accumulate(row, row + width, 0.0);
    for (auto v = row; v != row + width; ++v) *v /= total;
  }
  return out;
}

Hmm random_hmm(Hmm::Kind kind, int K, Index p) {
  const int M = kind == Hmm::Kind::genotype ? 3 : 2;
  if (kind != Hmm::Kind::discrete)
    return {kind, K, M, {}, {}, {}, uniform(p * K, 1), laws(p, K, 2), uniform(p, 3, 0.01, 0.3)};
  return {kind, K, M, laws(1, K, 1), laws(K % 2 ? K : (p - 1) * K, K, 2), laws(K, M, 3), {}, {}, {}};
}

Codes codes_of(const Bytes& x, Index p) {
  return {row_major(x.data(), static_cast<Index>(x.size()) / p, p), 3};
}

// A conditional law must be the ratio of whole rows' likelihoods, which another kernel computes.
void check_chain(const Hmm& model, Index n, Index p, const Context& context) {
  const Index M = model.alphabet;
  Bytes x(n * p), drawn(2 * n * 2), copies(n * p);
  sample(model, 1, row_major(x.data(), n, p), context);
  x[1] = -1;
  const Codes codes = codes_of(x, p);
  const std::vector<Query> queries{{{2}, {2}}, {{0, 2, p - 1}, {2}}};
  Doubles masses(n * 2 * M), given(n), joint(n), states(n * p * model.states);
  conditionals(model, codes, queries, row_major(masses.data(), n, 2 * M), context);
  for (Index q = 0; q < 2; ++q) {
    Bytes hidden = x;
    for (Index i = 0; i < n; ++i) {
      for (const Index j : queries[q].hidden) hidden[i * p + j] = -1;
    }
    log_likelihood(model, codes_of(hidden, p), given, context);
    for (Index i = 0; i < n; ++i) hidden[i * p + 2] = 1;
    log_likelihood(model, codes_of(hidden, p), joint, context);
    for (Index i = 0; i < n; ++i)
      CHECK(std::abs(masses[(2 * i + q) * M + 1] - std::exp(joint[i] - given[i])) < 1e-5);
  }
  posteriors(model, codes, row_major(states.data(), n, p * model.states), context);
  CHECK(std::abs(std::accumulate(states.begin(), states.end(), 0.0) / static_cast<double>(n * p) - 1) < 1e-9);
  resample(model, codes, {{0, 2, p - 1}, {0, p - 1}}, 1, row_major(drawn.data(), 2 * n, 2), context);
  knockoffs(model, codes, 1, row_major(copies.data(), n, p), context);
  CHECK(codes_of(drawn, 2).largest() < M && codes_of(copies, p).largest() == M - 1);
  const Fit fitted = fit(model, codes, {2, 0, 0.01, 0, 16}, context);
  log_likelihood(model, codes, joint, context);
  CHECK(std::abs(fitted.log_likelihoods[0] * static_cast<double>(n) /
                     std::accumulate(joint.begin(), joint.end(), 0.0) -
                 1) < 1e-4);
  CHECK(fitted.log_likelihoods[1] > fitted.log_likelihoods[0]);
}

void chains(const Context& context) {
  for (const auto kind : {Hmm::Kind::discrete, Hmm::Kind::haplotype, Hmm::Kind::genotype}) {
    for (const int K : {1, 3, 4, 5, 12}) check_chain(random_hmm(kind, K, 7), 37, 7, context);
  }
  // Long enough for checkpoints.
  check_chain(random_hmm(Hmm::Kind::genotype, 12, 2200), 2, 2200, context);
}

void trees(const Context& context) {
  // A split has fewer cuts than the second number.
  for (const auto& [size, cuts] : {std::pair{1, 3}, {31, 3}, {4095, 3}, {1023, 2}}) {
    PlainTrees plain;
    const Doubles noise = uniform(2 * size, 4, -2, 2);
    for (int node = 0; node < 2 * size; ++node) {
      const int i = node % size;
      plain.feature.push_back(2 * i + 1 < size ? static_cast<int>(100 * std::abs(noise[node])) % 3 : -1);
      plain.low.push_back(2 * i + 1);
      plain.high.push_back(2 * i + 2);
      plain.missing_high.push_back(node % 2);
      plain.value.push_back(noise[node]);
      for (int c = 0; c < (node / 2 + 1) % cuts; ++c)
        plain.cuts.push_back(std::round(2 * noise[node]) / 2 + c);
      plain.cut_start.push_back(static_cast<Index>(plain.cuts.size()));
    }
    plain.tree_start = {0, size, 2 * size};
    for (const auto link : {TreeNodes::Link::identity, TreeNodes::Link::logistic}) {
      plain.link = link;
      CHECK(plain.worst_error(Forest(plain.nodes()), context) < 1e-10);
    }
    plain.feature[0] = plain.low[0] = 0;
    CHECK(throws<InvalidArgument>([&] { Forest{plain.nodes()}; }));
  }
}

void gaussian(const Context& context) {
  // An AR(1) chain with rho = 0.5, times 4 / 3.
  const Doubles mean(3), bands{1, 0, 1.25, -0.5, 1, -0.5}, x{1, 7, 3, 2, NAN, 9};
  const Gaussian model{mean, row_major(bands.data(), 3, 2), true};
  Doubles means(4), variances(4), draws(2000);
  conditional_moments(model, row_major(x.data(), 2, 3), {{1}, {2}}, row_major(means.data(), 2, 2),
                      row_major(variances.data(), 2, 2), context);
  CHECK(std::abs(means[0] - 1.6) + std::abs(variances[0] - 0.8) + std::abs(means[3] - 0.5) +
            std::abs(variances[3] - 1.25) <
        1e-12);
  resample(model, row_major(x.data(), 1, 3), {1}, 1, row_major(draws.data(), 2000, 1), context);
  CHECK(std::abs(std::accumulate(draws.begin(), draws.end(), 0.0) / 2000 - 1.6) < 0.08);
}

void statistics(const Context& context) {
  constexpr Index n = 601;
  const Doubles shared = uniform(7 * n, 1, -1, 1), noise = uniform(n, 2, -1, 1), means(3 * n, 0.1);
  for (const bool classes : {false, true}) {
    Doubles y(n), xi(3 * n);
    for (Index i = 0; i < n; ++i) {
      y[i] = classes ? shared[n + i] + noise[i] > 1 : std::exp(shared[n + i] + noise[i]);
      xi[i] = xi[n + i] = shared[n + i];
    }
    const auto columns = column_major(shared.data(), n, 7);
    const auto tests =
        ResidualTest(y, columns, 1, context)
            .run(column_major(means.data(), n, 3), column_major(xi.data(), n, 3), {{{1}, {2}}, {{2}, {}}, {}},
                 columns, Adjust::full, Tail::saddlepoint, context);
    CHECK(tests[0].statistic > 8 && tests[1].status == Status::collinear &&
          tests[2].status == Status::unused);
  }
  CHECK(std::abs(neg_log10_pvalue(40) - 349.43700645934587) < 1e-9);
  // The total is at most zero just when both of two coins show their second side.
  const Doubles changes{2, -1, 2, -1}, masses{0.5, 0.5, 0.5, 0.5};
  const LossTable table{row_major(changes.data(), 2, 2), row_major(masses.data(), 2, 2)};
  CHECK(std::abs(resample_losses(table, 10'000, 0, 1, context).count - 2500) < 170);
  CHECK(std::abs(loss_statistic(table, Tail::normal) - 1 / std::sqrt(4.5)) < 1e-12);
}

void test_step(const Context& context) {
  constexpr Index n = 203, p = 5;
  Doubles x = uniform(n * p, 1), y = uniform(n, 2), means = uniform(n * p, 3);
  const Doubles given = uniform(n, 4), xi = uniform(n * p, 5), strength{3, 2, 1, 0, 1};
  const Indices ids{7, 8, 9, 20, 21};
  const Response response{y, OutcomeKind::quantitative};
  const Scores scores{column_major(means.data(), n, p), column_major(xi.data(), n, p)};
  const auto covariates = column_major(given.data(), n, 1);
  const std::vector<Hypothesis> hypotheses{{{7}, {7}}, {{8, 9}, {9}}, {{9}, {9}}, {{20}, {}}, {{21}, {21}}};
  Variables block{column_major(x.data(), n, p), ids, {}};

  // With no candidates, it is the test on the shared columns alone.
  TestOptions options;
  options.policy.max_candidates = 0;
  Doubles shared = given;
  for (const Index c : {0, 1, 2, 4}) shared.insert(shared.end(), &x[c * n], &x[c * n] + n);
  const std::vector<GroupDesign> designs{{{1}, {}}, {{2, 3}, {}}, {{3}, {}}, {}, {{4}, {}}};
  const auto parts = ResidualTest(y, column_major(shared.data(), n, 5), 1, context)
                         .run(scores.means, scores.xi, designs, {}, Adjust::full, Tail::automatic, context);
  auto tests = TestStep(response, {covariates, block, strength}, options, context)
                   .run(block, hypotheses, scores, context);
  for (const Index g : {0, 1, 2, 4})
    CHECK(std::abs(tests[g].statistic - parts[g].statistic) < 1e-9 && tests[g].rows == n);
  CHECK(tests[3].status == Status::unused);

  // Column 4 copies column 0, and column 1 is a close proxy of column 2 with three gaps.
  for (Index i = 0; i < n; ++i) {
    x[4 * n + i] = -x[i];
    x[n + i] = i < 3 ? NAN : x[n + i] + x[2 * n + i];
  }
  for (Index i = 3; i < n; ++i) y[i] += x[n + i];
  const Doubles imputed{1, 1, 1};
  block.imputed = imputed;
  const TestStep step(response, {covariates, block, strength}, {true, Pooling::cyclic, Tail::saddlepoint, {}},
                      context);
  tests = step.run(block, hypotheses, scores, context);
  CHECK(tests[0].status == Status::collinear && tests[1].rows == n && tests[2].rows >= n - 3);
  const auto guards = guard(block, covariates, hypotheses, {}, context);
  CHECK(guards[4].determined && !guards[2].determined && guards[2].skipped_rows == (Indices{0, 1, 2}));

  const auto refused = [&](const Variables& other, const Hypothesis& first) {
    std::vector<Hypothesis> changed = hypotheses;
    changed[0] = first;
    return throws<InvalidArgument>([&] { step.run(other, changed, scores, context); });
  };
  const Indices apart{7, 8, 7, 20, 21};
  CHECK(refused(block, {{6}, {6}}) && refused(block, {{7}, {8}}) && refused(block, {{7, 7}, {7}}));
  CHECK(refused({block.values, apart, imputed}, {}) && refused({block.values, ids, given}, {}));
  CHECK(throws<InvalidArgument>([&] { TestStep({y, OutcomeKind::two_classes}, {}); }));
}

void genotypes(const Context& context) {
  constexpr Index n = 77, p = 3, bytes = 20;
  std::vector<std::uint8_t> packed;
  for (const double v : uniform(p * bytes, 1, 0, 256)) packed.push_back(static_cast<std::uint8_t>(v));
  const Doubles ones(p, 1), weights = uniform(n, 2);
  const Standardised x{{row_major<const std::uint8_t>(packed.data(), p, bytes), n}, ones, ones};
  Indices samples(n), counts(4 * p);
  std::iota(samples.begin(), samples.end(), 0);
  Bytes calls(n * p);
  const std::vector<float> narrow(weights.begin(), weights.end());
  Doubles sums(p), y(n), beta(p);
  unpack(x.genotypes, samples, column_major(calls.data(), n, p), context);
  count_genotypes(x.genotypes, samples, row_major(counts.data(), p, 4), context);
  scores(x, row_major(narrow.data(), 1, n), row_major(sums.data(), p, 1), context);
  for (Index i = 0; i < n * p; ++i) {
    --counts[i / n * 4 + (calls[i] & 3)];
    sums[i / n] -= calls[i] < 0 ? 0 : (calls[i] - 1) * weights[i % n];
  }
  CHECK(counts == Indices(4 * p) && std::abs(sums[0]) + std::abs(sums[2]) < 1e-4);
  linear_predictor(x, Doubles{0, 2, 0}, y, context);
  CHECK(lasso(x, {nullptr, n, 0, 0, 0}, 1e-3, beta, y, context));
  CHECK(std::abs(beta[0]) + std::abs(beta[1] - 2) < 0.01);
}

void check_local(const detail::Columns& local, const Context& context) {
  constexpr Index k = 7;
  const Index n = local.rows(), p = local.cols();
  Indices all(p);
  std::iota(all.begin(), all.end(), 0);
  const Doubles slopes = uniform(p * k, 2, -0.2, 0.2), vectors = uniform(n * k, 3);
  Doubles x(n * p), gram(p * p), scores(p * k), combined(n * k), bends(p * 3);
  local.columns(all, true, column_major(x.data(), n, p), context);
  local.gram(all, row_major(gram.data(), p, p), context);
  local.scores(all, column_major(vectors.data(), n, k), row_major(scores.data(), p, k), context);
  local.bend_sums(all, {vectors.data(), n}, row_major(bends.data(), p, 3), context);
  local.add_combined(row_major(slopes.data(), p, k), column_major(combined.data(), n, k), context);
  const detail::Singles rough = local.combine(row_major(slopes.data(), p, k), detail::kernels(context));
  for (Index e = 0; e < n * k; ++e) CHECK(std::abs(rough.col(e / n)[e % n] - combined[e]) < 1e-5);
  for (Index j = 0; j < p; ++j) {
    for (Index i = 0; i < n; ++i) {
      const double entry = x[j * n + i];
      bends[3 * j + 2] -= entry * (2 - entry) * vectors[i];
      for (Index l = 0; l < p; ++l) gram[j * p + l] -= entry * x[l * n + i];
      for (Index t = 0; t < k; ++t) combined[t * n + i] -= entry * slopes[j * k + t];
      for (Index t = 0; t < k; ++t) scores[j * k + t] -= entry * vectors[t * n + i];
    }
    CHECK(std::abs(bends[3 * j + 2]) < 1e-3);
  }
  for (const Doubles* errors : {&gram, &scores, &combined}) {
    for (const double error : *errors) CHECK(std::abs(error) < 1e-8);
  }
}

void loci(const Context& context) {
  constexpr Index n = 2131, p = 11, bytes = 533;
  std::vector<std::uint8_t> packed, flipped(p);
  std::vector<std::uint16_t> dosages;
  for (const double v : uniform(p * bytes, 1, 0, 256)) packed.push_back(static_cast<std::uint8_t>(v));
  for (const double v : uniform(p * n, 1, 0, 2.1))
    dosages.push_back(v > 2 ? kMissingDosage : static_cast<std::uint16_t>(v * kOneAllele));
  Indices samples(n);
  std::iota(samples.begin(), samples.end(), 0);
  const Doubles slopes = uniform(p * p, 2, -0.2, 0.2);
  for (const auto& local : {detail::call_columns({row_major<const std::uint8_t>(packed.data(), p, bytes), n},
                                                 samples, flipped, context),
                            detail::dosage_columns(row_major<const std::uint16_t>(dosages.data(), p, n),
                                                   samples, flipped, context)}) {
    local->impute(row_major(slopes.data(), p, p), Doubles(p, 1), context);
    check_local(*local->with_bends(Indices{3, 0}, context), context);
  }
}

void threads_errors_and_cancelling(const Context& context) {
  const Hmm model = random_hmm(Hmm::Kind::genotype, 4, 20);
  Bytes x(300 * 20);
  sample(model, 1, row_major(x.data(), 300, 20), context);
  const Codes codes = codes_of(x, 20);
  Doubles fits[3];
  std::vector<std::thread> callers;
  for (int t = 0; t < 3; ++t) {
    callers.emplace_back([&, t] {
      fits[t] = fit(model, codes, {3, 0, 0.1, 1, 64}, {1 + 3 * t, {}, {}, context.simd}).model.allele_freq;
    });
  }
  for (std::thread& caller : callers) caller.join();
  CHECK(fits[0] == fits[1] && fits[0] == fits[2]);

  Context stopping = context;
  int polls = 0;
  stopping.cancelled = [&] { return ++polls > 5; };
  CHECK(throws<Cancelled>([&] { fit(model, codes, {1'000'000'000, 0, 0.1, 0, 1}, stopping); }));
  Doubles out(300);
  CHECK(throws<InvalidArgument>([&] { log_likelihood(model, codes_of(x, 10), out, context); }));
  CHECK(throws<InvalidArgument>([&] { log_likelihood(model, codes, {out.data(), 299}, context); }));
  CHECK(throws<InvalidArgument>([&] { log_likelihood(Hmm{}, codes, out, context); }));
  CHECK(throws<InvalidArgument>([&] { log_likelihood(model, codes, out, {-1, {}, {}, context.simd}); }));
  CHECK(throws<InvalidArgument>(
      [&] { conditional_means(model, codes, {{{20}, {20}}}, row_major(out.data(), 300, 1)); }));
  x.back() = 3;
  CHECK(throws<InvalidArgument>([&] { codes_of(x, 20); }));
}

void malformed_arguments(const Context& context) {
  const auto refused = [](auto&& work) { return throws<InvalidArgument>(work); };
  Hmm model = random_hmm(Hmm::Kind::haplotype, 2, 2);
  const Bytes x{0, 1, 1, 0};
  const auto table = row_major(x.data(), 2, 2);
  Doubles out(8);
  Codes codes = codes_of(x, 2);
  CHECK(refused([&] { Codes(table, 2, {nullptr, 1}); }) && refused([&] { Codes(table, 2, {nullptr, -1}); }));
  CHECK(refused([&] { Codes(Matrix<const std::int8_t>{x.data(), Index{1} << 62, 4, 0, 0}, 2); }));
  CHECK(refused([&] { posteriors(model, codes, {out.data(), 2, 4, 0, 1}); }));
  const Codes taken = std::move(codes);
  CHECK(refused([&] { log_likelihood(model, codes, {out.data(), 2}); }));
  model.kind = Hmm::Kind(7);
  CHECK(refused([&] { log_likelihood(model, taken, {out.data(), 2}); }));

  const Indices starts{0, 1}, no_cuts{0, 0}, twice{0, 0};
  const std::vector<std::int32_t> leaf{-1};
  const std::vector<std::uint8_t> byte{0};
  const Doubles one{1}, two{2}, pair{0, 0}, lopsided{1, 0.5, 0, 1}, identity{1, 0, 0, 1}, gap{1, 1, 1, NAN};
  TreeNodes nodes{1, starts, leaf, leaf, leaf, byte, one, no_cuts, {}};
  Forest forest(nodes), moved = std::move(forest);
  const auto row = row_major(one.data(), 1, 1);
  forest.predict(row, {out.data(), 1}, context);
  CHECK(out[0] == 1);
  const auto tower = [&](const FeatureLaw& law) { moved.tower(row, {law}, row_major(out.data(), 1, 1)); };
  CHECK(refused([&] { tower({0, one, row_major(two.data(), 1, 1), {}, {}, {}}); }));
  CHECK(refused([&] { tower({0, {nullptr, 1}, row, {}, {}, {}}); }));
  nodes.feature.data = nullptr;
  CHECK(refused([&] { Forest{nodes}; }));

  const auto block = [&](const Doubles& precision, const Doubles& rows) {
    conditional_block({pair, row_major(precision.data(), 2, 2)}, row_major(rows.data(), 2, 2), {0},
                      row_major(out.data(), 2, 1), row_major(&out[2], 1, 1));
  };
  block(identity, identity);
  CHECK(refused([&] { block(lopsided, identity); }) && refused([&] { block(identity, gap); }));

  Indices counts(4);
  const Packed packed{row_major(byte.data(), 1, 1), 1};
  CHECK(refused([&] { count_genotypes(packed, twice, row_major(counts.data(), 1, 4)); }));
  CHECK(refused(
      [&] { lasso({packed, one, one}, row_major(two.data(), 1, 1), 1, {&out[0], 1}, {&out[1], 1}); }));

  const Doubles changes{0, 1}, masses{0.5, 0.5};
  const LossTable losses{row_major(changes.data(), 1, 2), row_major(masses.data(), 1, 2)};
  CHECK(resample_losses(losses, INT64_MAX, 50, 1, context).count == 50);
  CHECK(refused([&] { loss_statistic(losses, Tail(9)); }));
}

}  // namespace

int main() {
  int passed = 0, failed = 0;
  for (const std::string& name : build_info().simd_available) {
    for (const auto test :
         {chains, trees, gaussian, statistics, test_step, genotypes, loci, default_on_a_table,
          default_on_a_genome, threads_errors_and_cancelling, malformed_arguments}) {
      try {
        test({2, {}, {}, simd_named(name)});
        ++passed;
      } catch (const std::exception& error) {
        std::printf("%s: %s\n", name.c_str(), error.what());
        ++failed;
      }
    }
    std::printf("ran %s\n", name.c_str());
  }
  std::printf("core: %d passed, %d failed\n", passed, failed);
  return failed != 0;
}
