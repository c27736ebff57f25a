#include "convert.hpp"
#include "stats/dense.hpp"
#include "tpcm/gaussian.hpp"
#include "tpcm/hmm.hpp"

namespace tpcm::bindings {

Released::Released(const Run& run) {
  context.threads = run.threads;
  context.simd = run.simd;
  context.cancelled = [this] {
    if (Clock::now() - polled_ < std::chrono::milliseconds(50)) return false;
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    polled_ = Clock::now();
    return false;
  };
  if (!run.progress.is_none()) {
    context.progress = [&run](Index done, Index total) {
      const py::gil_scoped_acquire gil;
      run.progress(done, total);
    };
  }
  release_.emplace();
}

Released::~Released() = default;

py::handle define_record(py::module_& m, const char* name, const char* fields) {
  const py::object type = py::module_::import("collections").attr("namedtuple")(name, fields);
  type.attr("__module__") = m.attr("__name__");
  m.attr(name) = type;
  // The reference is never given back, so the handle outlives every function that holds it.
  return type.inc_ref();
}

namespace {

void bind_context(py::module_& m) {
  py::native_enum<Simd>(m, "Simd", "enum.Enum")
      .value("automatic", Simd::automatic)
      .value("baseline", Simd::baseline)
      .value("avx2", Simd::avx2)
      .value("avx512", Simd::avx512)
      .finalize();
  py::class_<Run>(m, "Run").def(py::init<int, Simd, py::object>());
  m.def("default_threads", &default_threads);
  m.def("release_threads", &release_threads);
  const py::handle record = define_record(m, "BuildInfo", "compiler eigen openmp simd simd_available");
  m.def("build_info", [record] {
    const BuildInfo info = build_info();
    py::list available;
    for (const std::string& name : info.simd_available) available.append(simd_named(name));
    return record(info.compiler, info.eigen, info.openmp, simd_named(info.simd), available);
  });
}

}  // namespace
}  // namespace tpcm::bindings

PYBIND11_MODULE(_core, m) {
  using namespace tpcm::bindings;
  m.attr("DETERMINED") = tpcm::detail::kDetermined;
  m.attr("MAX_STATES") = tpcm::Hmm::kMaxStates;
  m.attr("MAX_GENOTYPE_STATES") = tpcm::Hmm::kMaxGenotypeStates;
  m.attr("MAX_SYMBOLS") = tpcm::Codes::kMaxAlphabet;
  m.attr("MAX_DENSE") = tpcm::Gaussian::kMaxDense;
  bind_context(m);
  bind_hmm(m);
  bind_gaussian(m);
  bind_learners(m);
  bind_trees(m);
  bind_statistics(m);
  bind_signals(m);
  bind_omnibus(m);
  bind_genotypes(m);
  bind_dosages(m);
  bind_columns(m);
  bind_genome(m);
  bind_screen(m);
  bind_locus(m);
  bind_association(m);
}
