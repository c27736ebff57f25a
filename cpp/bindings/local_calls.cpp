#include "tpcm/local_calls.hpp"

#include "convert.hpp"

namespace tpcm::bindings {

void bind_local_calls(py::module_& m) {
  using Numbers = Strided<double>;
  py::class_<LocalCalls>(m, "LocalCalls")
      .def(py::init([](const Contiguous<std::uint8_t>& bytes, Index n, const Contiguous<Index>& samples,
                       const Contiguous<std::uint8_t>& flipped, const Run& run) {
        const Packed g{matrix(bytes), n};
        return released(run,
                        [&](const Context& c) { return LocalCalls(g, span(samples), span(flipped), c); });
      }))
      .def("has_gaps", &LocalCalls::has_gaps)
      .def("impute",
           [](LocalCalls& x, const Numbers& weights, const Contiguous<double>& centre, const Run& run) {
             released(run, [&, w = matrix(weights)](const Context& c) { x.impute(w, span(centre), c); });
           })
      .def("fill", [](LocalCalls& x, const Contiguous<double>& centre,
                      const Run& run) { released(run, [&](const Context& c) { x.fill(span(centre), c); }); })
      .def("gram",
           [](const LocalCalls& x, const Contiguous<Index>& which, const Run& run) {
             Contiguous<double> out({static_cast<Index>(which.size()), x.cols()});
             released(run, [&, to = writable(out)](const Context& c) { x.gram(span(which), to, c); });
             return out;
           })
      .def("scores",
           [](const LocalCalls& x, const Numbers& vectors, const Run& run) {
             const Matrix<const double> v = matrix(vectors);
             Contiguous<double> out({x.cols(), v.cols});
             released(run, [&, to = writable(out)](const Context& c) { x.scores(v, to, c); });
             return out;
           })
      .def(
          "add_combined",
          [](const LocalCalls& x, const Numbers& weights, ByColumn<double>& out, const Run& run) {
            const Matrix<const double> w = matrix(weights);
            released(run, [&, to = writable(out)](const Context& c) { x.add_combined(w, to, c); });
          },
          py::arg(), py::arg().noconvert(), py::arg())
      .def("bend_sums",
           [](const LocalCalls& x, const Contiguous<double>& vector, const Run& run) {
             Contiguous<double> out({x.cols(), Index{3}});
             released(run, [&, to = writable(out)](const Context& c) { x.bend_sums(span(vector), to, c); });
             return out;
           })
      .def("columns", [](const LocalCalls& x, const Contiguous<Index>& which, bool filled, Index step,
                         const Run& run) {
        ByColumn<double> out(
            {(x.rows() - 1) / std::max<Index>(step, 1) + 1, static_cast<Index>(which.size())});
        released(run, [&, to = writable(out)](const Context&) { x.columns(span(which), filled, step, to); });
        return out;
      });
}

}  // namespace tpcm::bindings
