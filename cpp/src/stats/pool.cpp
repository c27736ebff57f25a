#include "stats/pool.hpp"

#include <utility>

namespace tpcm::detail {

/// So many rows of all the columns stay in the cache while their products are summed.
constexpr Index kPanelRows = 512;

Pool::Pool(Index rows) : rows_(rows), ones_(Vector::Zero(padded(rows))) { ones_.head(rows).setOnes(); }

Index Pool::add_product(const double* first, const double* second) {
  terms_.push_back({first, second});
  return length(terms_) - 1;
}

Index Pool::add_hinge(const double* column, double knot) {
  terms_.push_back({column, nullptr, knot});
  return length(terms_) - 1;
}

void Pool::evaluate(const Term& term, Index row, Index rows, double* out) const {
  const double *first = term.first + row, *second = (term.second ? term.second : ones_.data()) + row;
  const double knot = term.knot;
  if (term.second) {
    for (Index i = 0; i < rows; ++i) out[i] = first[i] * second[i];
  } else {
    for (Index i = 0; i < rows; ++i) out[i] = std::abs(first[i] - knot) * second[i];
  }
}

Index Pool::add_stored(Vector column) {
  stored_.push_back(std::move(column));
  return add_column(stored_.back().data());
}

void Pool::measure(const Vector& y, const Policy& policy, const Context& context) {
  constexpr Index kTermsPerTask = 128;
  const Kernels& simd = kernels(context);
  const double n = static_cast<double>(rows_),
               enough = std::pow(policy.screening_errors / policy.xi_correlation, 2);
  step_ = std::max<Index>(static_cast<Index>(n / std::max(enough, 1.0 * kPanelRows)), 1);
  const double least = policy.xi_score * y.norm() / std::sqrt(n);
  const Index first_new = std::exchange(measured_, length(terms_));
  parallel_blocks(context, measured_ - first_new, kTermsPerTask, [&](Index first, Index count, int) {
    first += first_new;
    double sums[kTermsPerTask][3] = {}, hinge[kPanelRows];
    for (Index row = 0; row < ones_.size(); row += kPanelRows) {
      const Index rows = std::min(kPanelRows, ones_.size() - row);
      for (Index t = 0; t < count; ++t) {
        const Term& term = terms_[first + t];
        if (term.second) {
          simd.product_sums(term.first + row, term.second + row, &y[row], rows, sums[t]);
        } else {
          evaluate(term, row, rows, hinge);
          simd.product_sums(hinge, &ones_[row], &y[row], rows, sums[t]);
        }
      }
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
  // For each request, the places of its products and then those of its hinges.
  std::vector<std::array<Indices, 2>> places(requests.size());
  for (Index r = 0; r < length(requests); ++r) {
    for (Index c = 0; c < out[r].cols(); ++c) places[r][!terms_[requests[r].terms[c]].second].push_back(c);
  }
  std::vector<const double*> first, second;
  std::vector<double> sums, b_totals(requests.size());
  Index read = 0;
  for (Index row = 0; row < ones_.size(); row += step * kPanelRows) {
    const Index rows = std::min(kPanelRows, ones_.size() - row);
    read += std::min(rows, rows_ - row);
    for (Index r = 0; r < length(requests); ++r) {
      const Request& request = requests[r];
      for (const bool are_hinges : {false, true}) {
        const Indices& listed = places[r][are_hinges];
        const Index count = length(listed);
        first.resize(count);
        second.resize(count);
        sums.resize(2 * count);
        for (Index c = 0; c < count; ++c) {
          const Term& term = terms_[request.terms[listed[c]]];
          first[c] = term.first + row;
          second[c] = are_hinges ? &term.knot : term.second + row;
        }
        const auto score = are_hinges ? simd.hinge_scores : simd.product_scores;
        score(first.data(), second.data(), count, &request.a[row], &request.b[row], rows, sums.data());
        for (Index c = 0; c < count; ++c) {
          out[r](0, listed[c]) += sums[2 * c];
          out[r](1, listed[c]) += sums[2 * c + 1];
        }
      }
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
    evaluate(term, 0, out.rows(), &out(0, c));
    out.col(c) = (out.col(c) - term.mean * ones_) * term.scale;
  }
  return out;
}

}  // namespace tpcm::detail
