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

void Pool::measure(const Vector& y, const Policy& policy, const Context& context) {
  constexpr Index kTermsPerTask = 256;
  const Kernels& simd = kernels(context);
  const double n = static_cast<double>(rows_),
               enough = std::pow(policy.screening_errors / policy.xi_correlation, 2);
  step_ = std::max<Index>(static_cast<Index>(n / std::max(enough, 1.0 * kPanelRows)), 1);
  const double least = policy.contender_score * y.norm() / std::sqrt(n);
  parallel_blocks(context, length(terms_), kTermsPerTask, [&](Index first, Index count, int) {
    double sums[kTermsPerTask][3] = {};
    for (Index row = 0; row < ones_.size(); row += kPanelRows) {
      const Index rows = std::min(kPanelRows, ones_.size() - row);
      for (Index t = 0; t < count; ++t)
        simd.product_sums(terms_[first + t].first + row, terms_[first + t].second + row, &y[row], rows,
                          sums[t]);
    }
    for (Index t = 0; t < count; ++t) {
      const auto [total, squares, with_y] = sums[t];
      const double centred = squares - total * total / n;
      Term& term = terms_[first + t];
      term.scale = centred > kSpanned * squares ? 1 / std::sqrt(centred) : 0;
      term.mean = total / n;
      term.goes_with_y = std::abs(with_y) * term.scale > least;
    }
  });
}

std::vector<Dense> Pool::scores(const std::vector<Request>& requests, const Kernels& simd) const {
  std::vector<Dense> out = sums(requests, step_, simd);
  if (step_ == 1) return out;
  std::vector<Indices> with_y(requests.size());
  std::vector<Request> on_all_rows;
  for (Index r = 0; r < length(requests); ++r) {
    for (const Index t : requests[r].terms) {
      if (terms_[t].goes_with_y) with_y[r].push_back(t);
    }
    on_all_rows.push_back({with_y[r], requests[r].a, requests[r].b});
  }
  const std::vector<Dense> exact = sums(on_all_rows, 1, simd);
  for (Index r = 0; r < length(requests); ++r) {
    out[r].row(0).setZero();
    for (Index c = 0, k = 0; c < out[r].cols(); ++c) {
      if (terms_[requests[r].terms[c]].goes_with_y) out[r].col(c) = exact[r].col(k++);
    }
  }
  return out;
}

std::vector<Dense> Pool::sums(const std::vector<Request>& requests, Index step, const Kernels& simd) const {
  std::vector<Dense> out;
  for (const Request& request : requests) out.push_back(Dense::Zero(2, length(request.terms)));
  std::vector<const double*> first, second;
  std::vector<double> sums, b_totals(requests.size());
  Index read = 0;
  for (Index row = 0; row < ones_.size(); row += step * kPanelRows) {
    const Index rows = std::min(kPanelRows, ones_.size() - row);
    read += std::min(rows, rows_ - row);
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
      if (step > 1) b_totals[r] += request.b.segment(row, rows).sum();
    }
  }
  for (Index r = 0; r < length(requests); ++r) {
    for (Index c = 0; c < out[r].cols(); ++c) {
      // On a part of the rows, b is not centred.
      const Term& term = terms_[requests[r].terms[c]];
      out[r](1, c) -= term.mean * b_totals[r];
      out[r].col(c) *= term.scale * (static_cast<double>(rows_) / static_cast<double>(read));
    }
  }
  return out;
}

Dense Pool::columns(const Indices& terms) const {
  Dense out(ones_.size(), length(terms));
  for (Index c = 0; c < out.cols(); ++c) {
    const Term& term = terms_[terms[c]];
    for (Index i = 0; i < out.rows(); ++i)
      out(i, c) = (term.first[i] * term.second[i] - term.mean * ones_[i]) * term.scale;
  }
  return out;
}

}  // namespace tpcm::detail
