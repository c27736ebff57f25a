#include "genome.hpp"

#include "screen/subsets.hpp"

namespace tpcm::bindings {
namespace {

template <class T>
Matrix<const T> keep_rows(const py::object& rows, Index count, detail::Stored& stored) {
  const auto* array = new Contiguous<T>(rows);
  stored.memory.reset(array, [](const Contiguous<T>* kept) {
    const py::gil_scoped_acquire gil;
    delete kept;
  });
  if (matrix(*array).rows != count) throw InvalidArgument("a panel must read one row for each place");
  return matrix(*array);
}

}  // namespace

detail::Panel OwnedPanel::view() const {
  if (mean.size() != sd.size() || block < 1) throw InvalidArgument("a panel's parts do not match");
  const auto read_stored = [this](Span<const Index> places) {
    detail::require_indices(places, mean.size(), "the places");
    const py::gil_scoped_acquire gil;
    const py::object rows = read(Contiguous<Index>(places.size, places.data));
    detail::Stored stored;
    if (has_dosages) {
      stored.dosages = keep_rows<std::uint16_t>(rows, places.size, stored);
    } else {
      stored.calls = {keep_rows<std::uint8_t>(rows, places.size, stored), n_samples};
    }
    return stored;
  };
  return {read_stored, n_samples, has_dosages, span(mean), span(sd), block};
}

detail::Cohort OwnedCohort::view() const {
  const Matrix<const double> spanning = matrix(basis);
  if (y.size() != samples.size() || spanning.rows != y.size())
    throw InvalidArgument("a cohort needs a y and a row of its basis for each sample");
  return {span(samples),
          {span(y), kind, span(row_groups)},
          matrix(covariates),
          {spanning.data, spanning.rows, spanning.cols}};
}

void bind_genome(py::module_& m) {
  py::class_<OwnedPanel>(m, "Panel")
      .def(py::init<py::function, Index, bool, Contiguous<double>, Contiguous<double>, Index>())
      .def("scores",
           [](const OwnedPanel& owned, const Contiguous<float>& weights, const Run& run) {
             const detail::Panel panel = owned.view();
             return move_to_array(released(run, [&, view = matrix(weights)](const Context& c) {
               return panel.scores(detail::consecutive(0, panel.size()), view, c);
             }));
           })
      .def("predict", [](const OwnedPanel& owned, const Contiguous<double>& beta, const Run& run) {
        const detail::Panel panel = owned.view();
        const detail::Vector sums = released(run, [&](const Context& c) {
          return panel.predict(detail::consecutive(0, panel.size()), span(beta), c);
        });
        return Contiguous<double>(sums.size(), sums.data());
      });
  py::class_<OwnedCohort>(m, "Cohort")
      .def(py::init<Contiguous<Index>, Contiguous<double>, OutcomeKind, Contiguous<Index>, Strided<double>,
                    decltype(OwnedCohort::basis)>());
}

}  // namespace tpcm::bindings
