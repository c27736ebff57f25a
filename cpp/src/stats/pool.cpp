#include "stats/pool.hpp"

namespace tpcm::detail {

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
  const Kernels& simd = kernels(context);
  parallel_blocks(context, length(terms_), 16, [&](Index first, Index count, int) {
    Vector product(ones_.size());
    for (Index t = first; t < first + count; ++t) {
      Term& term = terms_[t];
      for (Index i = 0; i < product.size(); ++i) product[i] = term.first[i] * term.second[i];
      double sums[2];
      simd.product_scores(&term.first, &term.second, 1, ones_.data(), product.data(), product.size(), sums);
      const double centred = sums[1] - sums[0] * sums[0] / static_cast<double>(rows_);
      term.scale = centred > kSpanned * sums[1] ? 1 / std::sqrt(centred) : 0;
    }
  });
}

Dense Pool::scores(const Indices& terms, const Vector& a, const Vector& b, const Kernels& simd) const {
  std::vector<const double*> first, second;
  for (const Index t : terms) {
    first.push_back(terms_[t].first);
    second.push_back(terms_[t].second);
  }
  Dense out(2, length(terms));
  simd.product_scores(first.data(), second.data(), out.cols(), a.data(), b.data(), a.size(), out.data());
  for (Index c = 0; c < out.cols(); ++c) out.col(c) *= terms_[terms[c]].scale;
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
