// Node arrays that own their memory, and a direct evaluation of them.
#pragma once

#include <cmath>
#include <tpcm/trees.hpp>

struct PlainTrees {
  tpcm::Indices tree_start{0}, cut_start{0};
  std::vector<std::int32_t> feature, low, high;
  std::vector<std::uint8_t> missing_high;
  std::vector<double> value, cuts;
  tpcm::TreeNodes::Link link = tpcm::TreeNodes::Link::identity;

  static constexpr tpcm::Index kFeatures = 3;

  tpcm::TreeNodes nodes() const {
    return {kFeatures, tree_start, feature, low, high, missing_high, value, cut_start, cuts, 0, link};
  }

  double predict(const double* x) const {
    double raw = 0;
    for (std::size_t t = 0; t + 1 < tree_start.size(); ++t) {
      tpcm::Index i = tree_start[t];
      while (feature[i] >= 0) {
        bool up = std::isnan(x[feature[i]]) && missing_high[i];
        for (tpcm::Index c = cut_start[i]; c < cut_start[i + 1]; ++c) up ^= cuts[c] < x[feature[i]];
        i = tree_start[t] + (up ? high[i] : low[i]);
      }
      raw += value[i];
    }
    return link == tpcm::TreeNodes::Link::identity ? raw : 1 / (1 + std::exp(-raw));
  }

  /// The largest error of the forest's predictions, towers and changes, on a grid of rows.
  double worst_error(const tpcm::Forest& forest, const tpcm::Context& context) const {
    const std::vector<double> values{-1, 0, 0.5, 2}, masses{0.1, 0.2, 0.3, 0.4};
    constexpr tpcm::Index n = 27;
    std::vector<double> x, m(n), xi(n), changes(4 * n);
    for (int i = 0; i < n; ++i)
      x.insert(x.end(), {values[i % 4], values[i / 4 % 4], i % 5 ? 0.25 * i - 2 : NAN});
    const auto rows = tpcm::row_major(x.data(), n, kFeatures);
    forest.predict(rows, m, context);
    double worst = 0;
    const auto note = [&](double error) { worst = std::abs(error) <= worst ? worst : std::abs(error); };
    for (tpcm::Index f = 0; f < kFeatures; ++f) {
      forest.tower(rows, {{f, values, {masses.data(), n, 4, 0, 1}, {}, {}, {}}},
                   tpcm::row_major(xi.data(), n, 1), context);
      forest.changes(rows, {f}, {{values.data(), n, 4, 0, 1}}, {tpcm::row_major(changes.data(), n, 4)},
                     context);
      for (tpcm::Index i = 0; i < n; ++i) {
        double row[] = {rows(i, 0), rows(i, 1), rows(i, 2)}, left = xi[i];
        note(m[i] - predict(row));
        for (int v = 0; v < 4; ++v) {
          if (!std::isnan(row[f])) row[f] = values[v];
          note(changes[4 * i + v] - (predict(row) - m[i]));
          left += masses[v] * (predict(row) - m[i]);
        }
        note(left);
      }
    }
    return worst;
  }
};
