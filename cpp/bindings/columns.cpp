#include "columns/columns.hpp"

#include "convert.hpp"

namespace tpcm::bindings {

void bind_columns(py::module_& m) {
  using detail::Columns;
  using Numbers = Strided<double>;
  using Places = Contiguous<Index>;
  py::class_<Columns>(m, "Columns")
      .def_static("of_calls",
                  [](const Contiguous<std::uint8_t>& bytes, Index n, const Places& samples,
                     const Contiguous<std::uint8_t>& flipped, const Run& run) {
                    const Packed g{matrix(bytes), n};
                    return released(run, [&](const Context& c) {
                      return detail::call_columns(g, span(samples), span(flipped), c);
                    });
                  })
      .def_static("of_dosages",
                  [](const Contiguous<std::uint16_t>& dosages, const Places& samples,
                     const Contiguous<std::uint8_t>& flipped, const Run& run) {
                    const Dosages d = matrix(dosages);
                    return released(run, [&](const Context& c) {
                      return detail::dosage_columns(d, span(samples), span(flipped), c);
                    });
                  })
      .def("has_gaps", &Columns::has_gaps)
      .def("impute",
           [](Columns& x, const Numbers& weights, const Contiguous<double>& centre, const Run& run) {
             released(run, [&, w = matrix(weights)](const Context& c) { x.impute(w, span(centre), c); });
           })
      .def("with_bends",
           [](const Columns& x, const Places& which, const Run& run) {
             return released(run, [&](const Context& c) { return x.with_bends(span(which), c); });
           })
      .def("gram",
           [](const Columns& x, const Places& which, const Run& run) {
             Contiguous<double> out({static_cast<Index>(which.size()), x.cols()});
             released(run, [&, to = writable(out)](const Context& c) { x.gram(span(which), to, c); });
             return out;
           })
      .def("scores",
           [](const Columns& x, const Places& which, const Numbers& vectors, const Run& run) {
             const Matrix<const double> v = matrix(vectors);
             Contiguous<double> out({static_cast<Index>(which.size()), v.cols});
             released(run, [&, to = writable(out)](const Context& c) { x.scores(span(which), v, to, c); });
             return out;
           })
      .def(
          "add_combined",
          [](const Columns& x, const Numbers& weights, ByColumn<double>& out, const Run& run) {
            const Matrix<const double> w = matrix(weights);
            released(run, [&, to = writable(out)](const Context& c) { x.add_combined(w, to, c); });
          },
          py::arg(), py::arg().noconvert(), py::arg())
      .def("bend_sums",
           [](const Columns& x, const Places& which, const Contiguous<double>& vector, const Run& run) {
             Contiguous<double> out({static_cast<Index>(which.size()), Index{3}});
             released(run, [&, to = writable(out)](const Context& c) {
               x.bend_sums(span(which), span(vector), to, c);
             });
             return out;
           })
      .def("columns", [](const Columns& x, const Places& which, bool filled, const Run& run) {
        ByColumn<double> out({x.rows(), static_cast<Index>(which.size())});
        released(run, [&, to = writable(out)](const Context& c) { x.columns(span(which), filled, to, c); });
        return out;
      });
}

}  // namespace tpcm::bindings
