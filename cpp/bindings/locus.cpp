#include "convert.hpp"
#include "locus/shared_step.hpp"

namespace tpcm::bindings {
namespace {
using detail::Columns;
using detail::LocusHypothesis;
using detail::SharedStep;
using Numbers = Strided<double>;
using Places = Contiguous<Index>;

/// Keeps alive the arrays that a LocusSums points into.
struct OwnedSums {
  Numbers gram, on_covariates;
  Contiguous<double> with_y, residual, left;
};

void bind_local(py::module_& m) {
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

}  // namespace

void bind_locus(py::module_& m) {
  bind_local(m);
  py::class_<OwnedSums>(m, "LocusSums")
      .def(py::init<Numbers, Numbers, Contiguous<double>, Contiguous<double>, Contiguous<double>>(),
           py::arg("gram"), py::arg("on_covariates"), py::arg("with_y"), py::arg("residual"),
           py::arg("left"));
  py::class_<LocusHypothesis>(m, "LocusHypothesis")
      .def(py::init<Indices, Indices, Indices>(), py::arg("group"), py::arg("own"), py::arg("given"));
  py::class_<detail::Factors>(m, "Factors")
      .def(py::init<Indices, Indices>(), py::arg("paired"), py::arg("bent"));
  const py::handle record = m.attr("TestResult");
  py::class_<SharedStep>(m, "SharedStep")
      .def(py::init([](const Contiguous<double>& y, OutcomeKind kind, const Places& row_groups,
                       const Numbers& covariates, const Numbers& basis, const TestOptions& options,
                       Index screening_rows, const Run& run) {
        const Response response{span(y), kind, span(row_groups)};
        return released(run, [&, given = matrix(covariates), spanning = matrix(basis)](const Context& c) {
          return SharedStep(response, given, spanning, options, screening_rows, c);
        });
      }))
      .def("run", [record](const SharedStep& step, const Columns& x, const OwnedSums& own,
                           const detail::Factors& factors, const std::vector<LocusHypothesis>& hypotheses,
                           const Numbers& weights, const Run& run) {
        const detail::LocusSums sums{matrix(own.gram), matrix(own.on_covariates), span(own.with_y),
                                     span(own.residual), span(own.left)};
        return as_records(record, released(run, [&, w = matrix(weights)](const Context& c) {
                            return step.run(x, sums, factors, hypotheses, w, c);
                          }));
      });
}

}  // namespace tpcm::bindings
