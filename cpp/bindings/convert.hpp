// NumPy arrays as views, results as records, and calls without the GIL.
#pragma once

#include <pybind11/native_enum.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>
#include <optional>

#include "tpcm/context.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm::bindings {
namespace py = pybind11;

// NPY_ARRAY_ALIGNED. Arrays that were unpickled or cut from a buffer may not be, and are then copied.
constexpr int kAligned = 0x0100;

template <class T>
using Contiguous = py::array_t<T, py::array::c_style | py::array::forcecast | kAligned>;
template <class T>
using Strided = py::array_t<T, py::array::forcecast | kAligned>;
template <class T>
using ByColumn = py::array_t<T, py::array::f_style>;

template <class T>
Span<const T> span(const Contiguous<T>& a) {
  return {a.data(), a.size()};
}

template <class T, int Flags>
Matrix<const T> matrix(const py::array_t<T, Flags>& a) {
  if (a.ndim() != 2) throw InvalidArgument("a two-dimensional array is needed");
  constexpr auto size = static_cast<Index>(sizeof(T));
  return {a.data(), a.shape(0), a.shape(1), a.strides(0) / size, a.strides(1) / size};
}

template <class T, int Flags>
Matrix<T> writable(py::array_t<T, Flags>& a) {
  const Matrix<const T> m = matrix(a);
  return {a.mutable_data(), m.rows, m.cols, m.row_stride, m.col_stride};
}

template <class T>
Span<T> writable_span(Contiguous<T>& a) {
  return {a.mutable_data(), a.size()};
}

/// Keeps alive the arrays that a Variables points into.
struct OwnedVariables {
  Strided<double> values;
  Contiguous<Index> ids;
  Contiguous<double> imputed;

  Variables view() const { return {matrix(values), span(ids), span(imputed)}; }
};

struct OwnedConditioning {
  Strided<double> covariates;
  OwnedVariables inputs;
  Contiguous<double> strength;

  Conditioning view() const { return {matrix(covariates), inputs.view(), span(strength)}; }
};

/// What Python says about how a call runs.
struct Run {
  int threads;
  Simd simd;
  py::object progress;
};

/// While it lives the GIL is released, and `context` stops on Ctrl-C and reports progress.
class Released {
 public:
  explicit Released(const Run& run);
  ~Released();

  Context context;

 private:
  using Clock = std::chrono::steady_clock;
  Clock::time_point polled_ = Clock::now();
  std::optional<py::gil_scoped_release> release_;
};

/// Runs work(context) without the GIL. That is safe because the caller's frame keeps every array alive, and
/// the work touches Python only through the callbacks, which take the GIL back.
template <class Work>
auto released(const Run& run, Work&& work) {
  Released call(run);
  return work(call.context);
}

/// Adds a named tuple to the module; calling the handle with the fields' values makes one. For a result, this
/// compiles much faster than a class with a property for each field.
py::handle define_record(py::module_& m, const char* name, const char* fields);

py::list as_records(py::handle record, const std::vector<TestResult>& results);

void bind_hmm(py::module_& m);
void bind_gaussian(py::module_& m);
void bind_learners(py::module_& m);
void bind_trees(py::module_& m);
void bind_statistics(py::module_& m);
void bind_signals(py::module_& m);
void bind_omnibus(py::module_& m);
void bind_genotypes(py::module_& m);
void bind_dosages(py::module_& m);
void bind_columns(py::module_& m);
void bind_genome(py::module_& m);
void bind_screen(py::module_& m);
void bind_locus(py::module_& m);
void bind_association(py::module_& m);

}  // namespace tpcm::bindings
