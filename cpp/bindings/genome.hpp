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

}  // namespace tpcm::bindings
