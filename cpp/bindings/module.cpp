#include "convert.hpp"
#include "tpcm/gaussian.hpp"
#include "tpcm/hmm.hpp"

PYBIND11_MODULE(_core, m) {
  using namespace tpcm;
  using namespace tpcm::bindings;
  py::class_<Run>(m, "Run").def(py::init([](int threads, const std::string& simd, py::object progress) {
    return Run{threads, simd.empty() ? Simd::automatic : simd_named(simd), std::move(progress)};
  }));
  m.def("default_threads", &default_threads);
  m.def("release_threads", &release_threads);
  m.def("build_info", [] {
    const BuildInfo info = build_info();
    return py::dict(py::arg("compiler") = info.compiler, py::arg("eigen") = info.eigen,
                    py::arg("openmp") = info.openmp, py::arg("simd") = info.simd,
                    py::arg("simd_available") = info.simd_available);
  });
  m.attr("MAX_STATES") = tpcm::Hmm::kMaxStates;
  m.attr("MAX_GENOTYPE_STATES") = tpcm::Hmm::kMaxGenotypeStates;
  m.attr("MAX_SYMBOLS") = tpcm::Codes::kMaxAlphabet;
  m.attr("MAX_DENSE") = tpcm::Gaussian::kMaxDense;
  bind_hmm(m);
  bind_gaussian(m);
  bind_trees(m);
  bind_statistics(m);
  bind_genotypes(m);
}
