#include "tpcm/gaussian.hpp"

#include "convert.hpp"

namespace tpcm::bindings {
namespace {

/// Keeps alive the arrays that a Gaussian points into.
struct GaussianArrays {
  Contiguous<double> mean, precision;
  bool banded;

  Gaussian view() const { return {span(mean), matrix(precision), banded}; }
};

}  // namespace

void bind_gaussian(py::module_& m) {
  const py::handle moments = define_record(m, "Moments", "means variances");
  const py::handle block = define_record(m, "BlockMoments", "means covariances");
  py::class_<GaussianArrays>(m, "Gaussian")
      .def(py::init<Contiguous<double>, Contiguous<double>, bool>())
      .def("moments",
           [moments](const GaussianArrays& model, const Strided<double>& x,
                     const std::vector<std::pair<Indices, Indices>>& pairs, const Run& run) {
             const Matrix<const double> rows = matrix(x);
             Index columns = 0;
             std::vector<Query> queries;
             for (const auto& [group, wanted] : pairs) {
               queries.push_back({group, wanted});
               columns += static_cast<Index>(wanted.size());
             }
             ByColumn<double> means({rows.rows, columns}), variances({rows.rows, columns});
             released(run, [&, law = model.view(), a = writable(means), b = writable(variances)](
                               const Context& c) { wanted_moments(law, rows, queries, a, b, c); });
             return moments(means, variances);
           })
      .def("block",
           [block](const GaussianArrays& model, const Strided<double>& x, const Indices& group, bool shared,
                   const Run& run) {
             const Matrix<const double> rows = matrix(x);
             const auto size = static_cast<Index>(group.size());
             Contiguous<double> means({rows.rows, size}), covariances({shared ? 1 : rows.rows, size * size});
             released(run, [&, law = model.view(), a = writable(means), b = writable(covariances)](
                               const Context& c) { conditional_block(law, rows, group, a, b, c); });
             return block(means, covariances);
           })
      .def("resample", [](const GaussianArrays& model, const Strided<double>& x, const Indices& group,
                          Index draws, std::uint64_t seed, const Run& run) {
        const Matrix<const double> rows = matrix(x);
        Contiguous<double> out({draws * rows.rows, static_cast<Index>(group.size())});
        released(run, [&, law = model.view(), to = writable(out)](const Context& c) {
          resample(law, rows, group, seed, to, c);
        });
        return out;
      });
}

}  // namespace tpcm::bindings
