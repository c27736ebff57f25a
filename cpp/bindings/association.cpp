// The mixed model, and the windows of molecular traits.
#include "genome.hpp"
#include "screen/mixed_model.hpp"
#include "screen/window_maxima.hpp"
#include "signals.hpp"

namespace tpcm::bindings {

void bind_association(py::module_& m) {
  define_record(m, "MixedModelFit", "heritability family_share weights information");
  define_record(m, "WindowMaxima", "leads observed permuted");
  m.def("fit_mixed_model", [](const OwnedPanel& markers, const Contiguous<Index>& chromosomes,
                              const OwnedCohort& cohort, const Run& run) {
    detail::MixedModelFit fit =
        released(run, [&, panel = markers.view(), rows = cohort.view()](const Context& c) {
          return detail::fit_mixed_model(panel, span(chromosomes), rows, {}, c);
        });
    return record_type("MixedModelFit")(fit.heritability, fit.family_share,
                                        move_to_array(std::move(fit.weights)), as_array(fit.information));
  });
  m.def("window_maxima", [](const OwnedPanel& variants, const OwnedCohort& cohort,
                            const Strided<double>& traits, const Contiguous<Index>& first,
                            const Contiguous<Index>& end, const Strided<double>& permuted, const Run& run) {
    detail::WindowMaxima found =
        released(run, [&, panel = variants.view(), rows = cohort.view(), y = matrix(traits),
                       nulls = matrix(permuted)](const Context& c) {
          return detail::window_maxima(panel, rows, y, span(first), span(end), nulls, c);
        });
    return record_type("WindowMaxima")(as_array(found.leads), as_array(found.observed),
                                       move_to_array(std::move(found.permuted)));
  });
}

}  // namespace tpcm::bindings
