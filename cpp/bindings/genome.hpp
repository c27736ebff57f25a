// A panel and a cohort that keep alive the arrays that they point into.
#pragma once

#include "columns/cohort.hpp"
#include "columns/panel.hpp"
#include "convert.hpp"

namespace tpcm::bindings {

struct OwnedPanel {
  py::function read;  // from places to their stored rows
  Index n_samples;
  bool has_dosages;
  Contiguous<double> mean, sd;
  Index block;

  /// Its `read` takes the GIL. It must not outlive this.
  detail::Panel view() const;
};

struct OwnedCohort {
  Contiguous<Index> samples;
  Contiguous<double> y;
  OutcomeKind kind;
  Contiguous<Index> row_groups;
  Strided<double> covariates;
  py::array_t<double, py::array::f_style | py::array::forcecast | kAligned> basis;

  detail::Cohort view() const;
};

/// The array takes over the memory.
inline py::array move_to_array(detail::Dense&& dense) {
  auto* kept = new detail::Dense(std::move(dense));
  const py::capsule owner(kept, [](void* memory) { delete static_cast<detail::Dense*>(memory); });
  return ByColumn<double>({kept->rows(), kept->cols()}, kept->data(), owner);
}

}  // namespace tpcm::bindings
