// Signals and their nested tests, as records.
#pragma once

#include "convert.hpp"
#include "tpcm/credible_sets.hpp"
#include "tpcm/signals.hpp"

namespace tpcm::bindings {

template <class T>
Contiguous<T> as_array(const std::vector<T>& values) {
  return Contiguous<T>(static_cast<Index>(values.size()), values.data());
}

template <class T>
std::vector<T> as_vector(py::handle values) {
  const Contiguous<T> array = py::cast<Contiguous<T>>(values);
  return {array.data(), array.data() + array.size()};
}

/// The record of that name in the module.
py::object record_type(const char* name);

py::list as_records(const std::vector<Signal>& signals);
py::list as_records(const std::vector<NestedTests>& nested);
py::list as_records(const std::vector<CredibleSet>& sets);

}  // namespace tpcm::bindings
