#include "learners/additive.hpp"
#include "signals.hpp"

namespace tpcm::bindings {
namespace {

ByColumn<double> as_matrix(const detail::Dense& a) {
  return ByColumn<double>({a.rows(), a.cols()}, a.data());
}

/// Python's (variables, functions, rows).
Eigen::Map<const detail::Dense> designs_of(const Contiguous<double>& designs, const Contiguous<double>& y) {
  detail::require(designs.ndim() == 3 && designs.shape(1) > 0 && designs.shape(2) == y.size() && y.size() > 1,
                  "the designs must be (variables, functions, rows)");
  return {designs.data(), y.size(), designs.shape(0) * designs.shape(1)};
}

detail::Vector vector_of(const Contiguous<double>& y) {
  return Eigen::Map<const detail::Vector>(y.data(), y.size());
}

py::tuple spline_bases(const Strided<double>& x, Index n_knots, Index functions, const Run& run) {
  const Matrix<const double> columns = matrix(x);
  const Index n = columns.rows;
  detail::require(n >= 2 && n_knots >= 0 && functions >= 1, "splines need two rows and a function");
  Contiguous<double> designs({columns.cols, functions, n});
  std::vector<detail::SplineBasis> bases(columns.cols);
  released(run, [&, out = designs.mutable_data()](const Context& context) {
    detail::parallel_for(context, columns.cols, [&](Index j, int) {
      std::vector<double> values(n);
      detail::read_column(columns, j, Eigen::Map<detail::Vector>(values.data(), n), "X");
      Eigen::Map<detail::Dense> design(out + j * functions * n, n, functions);
      bases[j] = detail::spline_basis(std::move(values), n_knots, design);
    });
  });
  py::list records;
  const py::object record = record_type("SplineBasis");
  for (const detail::SplineBasis& basis : bases)
    records.append(record(basis.low, basis.high, as_array(basis.knots), as_matrix(basis.coefficients)));
  return py::make_tuple(designs, records);
}

py::tuple fit_additive(const Contiguous<double>& designs, const Contiguous<double>& y, double threshold,
                       Index max_passes, const Run& run) {
  const auto view = designs_of(designs, y);
  const detail::AdditiveSettings settings{designs.shape(1), threshold, max_passes};
  const detail::AdditiveWeights fit = released(run, [&, target = vector_of(y)](const Context& context) {
    return detail::fit_additive_weights(view, target, settings, context);
  });
  return py::make_tuple(as_matrix(fit.weights).attr("T"), as_array(fit.inclusion));
}

double held_out_additive_error(const Contiguous<double>& designs, const Contiguous<double>& y,
                               const Contiguous<Index>& folds, double threshold, Index max_passes,
                               const Run& run) {
  const auto view = designs_of(designs, y);
  const detail::AdditiveSettings settings{designs.shape(1), threshold, max_passes};
  return released(run, [&, target = vector_of(y), labels = span(folds)](const Context& context) {
    return detail::cross_validate_additive(view, target, labels, settings, context);
  });
}

}  // namespace

void bind_learners(py::module_& m) {
  define_record(m, "SplineBasis", "low high knots coefficients");
  m.def("spline_bases", &spline_bases);
  m.def("fit_additive", &fit_additive);
  m.def("cross_validate_additive", &held_out_additive_error);
}

}  // namespace tpcm::bindings
