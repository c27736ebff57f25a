// The functions that may join a group's regression. Products and hinges are never stored, since a few
// dozen columns give hundreds of them.
#pragma once

#include <deque>

#include "stats/dense.hpp"
#include "tpcm/policy.hpp"

namespace tpcm::detail {

class Pool {
 public:
  explicit Pool(Index rows);
  Pool(const Pool&) = delete;

  /// Each returns the new term's number. The padded columns that are pointed to must outlive the pool.
  Index add_product(const double* first, const double* second);
  Index add_column(const double* column) { return add_product(column, ones_.data()); }
  Index add_hinge(const double* column, double knot);
  Index add_stored(Vector column);

  /// Must follow any new terms, and come before their use. With many rows, `scores` then reads just enough of
  /// them to tell which terms go with b; and all of them only for the terms that go with `y`, which is
  /// centred.
  void measure(const Vector& y, const Policy& policy, const Context& context);

  /// Some terms, and two centred vectors.
  struct Request {
    const Indices& terms;
    const Vector &a, &b;
  };
  /// For each, (2, terms): the inner products of a and b with each term scaled to length one. All share one
  /// pass over the columns.
  std::vector<Dense> scores(const std::vector<Request>& requests, const Kernels& simd) const;
  /// (rows, terms), centred and of length one.
  Dense columns(const Indices& terms) const;

 private:
  struct Term {
    const double *first, *second;  // a hinge has no second
    double knot = 0;
    double scale = 0;  // 1 over the centred term's length; 0 for a constant
    double mean = 0;
    bool goes_with_y = false;
  };

  /// Writes some rows of a term.
  void evaluate(const Term& term, Index row, Index rows, double* out) const;
  /// From the first of every `step` panels of rows.
  std::vector<Dense> sums(const std::vector<Request>& requests, Index step, const Kernels& simd) const;

  Index rows_, step_ = 1, measured_ = 0;
  Vector ones_;
  std::vector<Term> terms_;
  std::deque<Vector> stored_;
};

}  // namespace tpcm::detail
