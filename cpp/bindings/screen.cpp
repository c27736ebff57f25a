#include "genome.hpp"
#include "stats/cholesky.hpp"

namespace tpcm::bindings {
namespace {

detail::Dense copy_to_dense(const Strided<double>& array) {
  const Matrix<const double> from = matrix(array);
  detail::Dense out(from.rows, from.cols);
  for (Index j = 0; j < from.cols; ++j) {
    for (Index i = 0; i < from.rows; ++i) out.data()[j * from.rows + i] = from(i, j);
  }
  return out;
}

/// The array takes over the memory.
py::array move_to_array(detail::Dense&& dense) {
  auto* kept = new detail::Dense(std::move(dense));
  const py::capsule owner(kept, [](void* memory) { delete static_cast<detail::Dense*>(memory); });
  return ByColumn<double>({kept->rows(), kept->cols()}, kept->data(), owner);
}

/// For the tests of stats/cholesky.hpp.
py::array dense_algebra(const std::string& operation, const Strided<double>& left,
                        const Strided<double>& right, const Run& run) {
  detail::Dense a = copy_to_dense(left), b = copy_to_dense(right);
  return move_to_array(released(run, [&](const Context& context) {
    if (operation == "product") return detail::product(a, b, context);
    if (operation == "cross_product") return detail::cross_product(a, b, context);
    if (operation == "gram_matrix") return detail::gram_matrix(a, context);
    const detail::Cholesky factor(std::move(a), context);
    if (operation == "solve_lower") return factor.solve_lower(std::move(b));
    if (operation == "solve") return factor.solve(std::move(b));
    if (operation == "inverse_lower") return factor.inverse_lower();
    if (operation == "inverse") return factor.inverse();
    detail::require(operation == "log_determinant", "there is no operation called ", operation);
    detail::Dense value(1, 1);
    *value.data() = factor.log_determinant();
    return value;
  }));
}

}  // namespace

void bind_screen(py::module_& m) { m.def("dense_algebra", &dense_algebra); }

}  // namespace tpcm::bindings
