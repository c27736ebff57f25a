// The default method on a table, in C++ alone.
//
//   find_signals TABLE.txt Y.txt [COEFFICIENTS.txt]
//
// The files hold numbers: the table row by row, one y for each row, and perhaps the coefficients of a linear
// regressor that was fitted to other rows. It prints each column's -log10 p, and then a line for each signal:
// its lead, its -log10 p, and its columns.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <numeric>
#include <tpcm/gaussian.hpp>
#include <tpcm/omnibus.hpp>

#include "numbers.hpp"

namespace {

using tpcm::Index;
using tpcm::Indices;

/// m(x) = x . beta. Its towers are its values at the conditional means.
class LinearRegressor {
 public:
  LinearRegressor(tpcm::Matrix<const double> x, const Numbers& beta)
      : n_(x.rows), z_(x.rows * x.cols), m_(x.rows), law_(fit_law(standardise(x, beta))) {}

  tpcm::Regressor for_omnibus() const {
    return {[this](const std::vector<Indices>& sets) { return std::vector{towers(sets)}; }, strength_};
  }

 private:
  static tpcm::LeaveOneOutNormal fit_law(tpcm::Matrix<const double> z) {
    return {z, tpcm::choose_shrinkage(z)};
  }

  tpcm::Matrix<const double> standardise(tpcm::Matrix<const double> x, const Numbers& beta) {
    for (Index j = 0; j < x.cols; ++j) {
      double mean = 0, variance = 0;
      for (Index i = 0; i < n_; ++i) mean += x(i, j) / static_cast<double>(n_);
      for (Index i = 0; i < n_; ++i) variance += std::pow(x(i, j) - mean, 2) / static_cast<double>(n_);
      for (Index i = 0; i < n_; ++i) {
        z_[j * n_ + i] = variance > 0 ? (x(i, j) - mean) / std::sqrt(variance) : 0;
        m_[i] += beta[j] * x(i, j);
      }
      slopes_.push_back(beta[j] * std::sqrt(variance));
      strength_.push_back(slopes_[j] * slopes_[j]);
    }
    return tpcm::column_major(z_.data(), n_, x.cols);
  }

  tpcm::Towers towers(const std::vector<Indices>& sets) const {
    tpcm::Towers found;
    for (Indices set : sets) {
      std::sort(set.begin(), set.end());
      const auto size = static_cast<Index>(set.size());
      Numbers residuals(n_ * size), in_sample(n_);
      law_.residuals(set, set, tpcm::column_major(residuals.data(), n_, size), in_sample);
      for (Index i = 0; i < n_; ++i) {
        double xi = 0;
        for (Index k = 0; k < size; ++k) xi += slopes_[set[k]] * residuals[k * n_ + i];
        found.xi.push_back(xi);
        found.means.push_back(m_[i] - xi);
      }
    }
    return found;
  }

  Index n_;
  Numbers z_, m_, slopes_, strength_;
  tpcm::LeaveOneOutNormal law_;
};

void find_signals(const Numbers& table, const Numbers& y, const Numbers& beta) {
  const auto n = static_cast<Index>(y.size()), p = static_cast<Index>(table.size()) / n;
  if (table.size() % y.size() != 0 || (!beta.empty() && static_cast<Index>(beta.size()) != p))
    throw std::runtime_error("the table needs a row for each y, and a column for each coefficient");
  Indices ids(p);
  std::iota(ids.begin(), ids.end(), 0);
  const tpcm::Predictors x{{tpcm::row_major(table.data(), n, p), ids, {}}};
  const std::vector<tpcm::Contrast> contrasts{{{y, kind_of(y)}}};
  const tpcm::OmnibusResult result =
      beta.empty() ? tpcm::omnibus(contrasts, x)
                   : tpcm::omnibus(contrasts, x, LinearRegressor(x.variables.values, beta).for_omnibus());

  for (const tpcm::UnitTest& unit : result.units) std::printf("%.12g ", unit.neg_log10_p);
  for (const tpcm::Signal& signal : result.signals) {
    std::printf("\n%lld %.12g", static_cast<long long>(signal.lead), signal.neg_log10_p);
    for (const Index member : signal.members) std::printf(" %lld", static_cast<long long>(member));
  }
  std::printf("\n");
}

}  // namespace

int main(int count, char** arguments) {
  try {
    if (count != 3 && count != 4)
      throw std::runtime_error("usage: find_signals TABLE.txt Y.txt [COEFFICIENTS.txt]");
    find_signals(read_numbers(arguments[1]), read_numbers(arguments[2]),
                 count == 4 ? read_numbers(arguments[3]) : Numbers{});
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 2;
  }
}
