// How a call runs, and how it fails.
//
// The core keeps no mutable global state. Its objects do not change after construction, so any number of
// threads may share them. Every function throws InvalidArgument for bad arguments, Cancelled when asked to
// stop, std::bad_alloc when memory runs out, and whatever a callback throws.
#pragma once

#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

#include "tpcm/array.hpp"

namespace tpcm {

struct InvalidArgument : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

struct Cancelled : std::runtime_error {
  Cancelled() : std::runtime_error("the call was cancelled") {}
};

enum class Simd { automatic, baseline, avx2, avx512 };

struct Context {
  /// 0 takes default_threads(). Results do not depend on it.
  int threads = 0;
  /// Polled between pieces of work, on the calling thread alone. Returning true raises Cancelled.
  std::function<bool()> cancelled;
  /// Called on the calling thread after each pass of an iterative fit, or each batch of a table's tests.
  std::function<void(Index done, Index total)> progress;
  /// `automatic` takes the environment variable TPCM_SIMD, or else the widest set that the CPU has.
  Simd simd = Simd::automatic;
};

/// OpenMP's thread limit for the calling thread; 1 without OpenMP.
int default_threads();

/// Ends the calling thread's idle workers. Call it before fork(): GCC's OpenMP hangs in a child otherwise.
void release_threads();

struct BuildInfo {
  std::string compiler, eigen;
  int openmp;  // the _OPENMP date, or 0
  std::string simd;
  std::vector<std::string> simd_available;
};

BuildInfo build_info();

/// The instruction set called "baseline", "avx2" or "avx512".
Simd simd_named(const std::string& name);

}  // namespace tpcm
