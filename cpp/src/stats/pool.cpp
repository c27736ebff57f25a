#include "stats/pool.hpp"

namespace tpcm::detail {

/// So many rows of all the columns stay in the cache while their products are summed.
constexpr Index kPanelRows = 512;

Pool::Pool(Index rows) : rows_(rows), ones_(Vector::Zero(padded(rows))) { ones_.head(rows).setOnes(); }

Index Pool::add_product(const double* first, const double* second) {
  terms_.push_back({first, second, 0});
  return length(terms_) - 1;
}

Index Pool::add_own(Vector column) {
  own_.push_back(std::move(column));
  return add_column(own_.back().data());
}

void Pool::measure(const Context& context) {
  constexpr Index kTermsPerTask = 64;
  const Kernels& simd = kernels(context);
  parallel_blocks(context, length(terms_), kTermsPerTask, [&](Index first, Index count, int) {
    double totals[kTermsPerTask] = {}, squares[kTermsPerTask] = {};
    alignas(kVectorBytes) double product[kPanelRows];
    for (Index row = 0; row < ones_.size(); row += kPanelRows) {
      const Index rows = std::min(kPanelRows, ones_.size() - row);
      for (Index t = 0; t < count; ++t) {
        const double *left = terms_[first + t].first + row, *right = terms_[first + t].second + row;
        for (Index i = 0; i < rows; ++i) product[i] = left[i] * right[i];
        double sum;
        simd.inner_products(product, 1, &ones_[row], 1, rows, &sum);
        totals[t] += sum;
        simd.inner_products(product, 1, product, 1, rows, &sum);
        squares[t] += sum;
      }
    }
    for (Index t = 0; t < count; ++t) {
      const double centred = squares[t] - totals[t] * totals[t] / static_cast<double>(rows_);
      terms_[first + t].scale = centred > kSpanned * squares[t] ? 1 / std::sqrt(centred) : 0;
    }
  });
}

std::vector<Dense> Pool::scores(const std::vector<Request>& requests, const Kernels& simd) const {
  std::vector<Dense> out;
  for (const Request& request : requests) out.push_back(Dense::Zero(2, length(request.terms)));
  std::vector<const double*> first, second;
  std::vector<double> sums;
  for (Index row = 0; row < ones_.size(); row += kPanelRows) {
    const Index rows = std::min(kPanelRows, ones_.size() - row);
    for (Index r = 0; r < length(requests); ++r) {
      const Request& request = requests[r];
      const Index count = length(request.terms);
      first.resize(count);
      second.resize(count);
      sums.resize(2 * count);
      for (Index c = 0; c < count; ++c) {
        first[c] = terms_[request.terms[c]].first + row;
        second[c] = terms_[request.terms[c]].second + row;
      }
      simd.product_scores(first.data(), second.data(), count, &request.a[row], &request.b[row], rows,
                          sums.data());
      for (Index k = 0; k < 2 * count; ++k) out[r].data()[k] += sums[k];
    }
  }
  for (Index r = 0; r < length(requests); ++r) {
    for (Index c = 0; c < out[r].cols(); ++c) out[r].col(c) *= terms_[requests[r].terms[c]].scale;
  }
  return out;
}

Dense Pool::columns(const Indices& terms) const {
  Dense out(ones_.size(), length(terms));
  for (Index c = 0; c < out.cols(); ++c) {
    const Term& term = terms_[terms[c]];
    for (Index i = 0; i < out.rows(); ++i) out(i, c) = term.first[i] * term.second[i] * term.scale;
    centre(out.col(c), rows_);
  }
  return out;
}

}  // namespace tpcm::detail
