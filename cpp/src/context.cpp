#include "tpcm/context.hpp"

#include <Eigen/Core>
#include <cstdlib>

#include "simd/kernels.hpp"
#include "support.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace tpcm {
namespace {

constexpr int kMaxThreads = 1024;

struct Named {
  const char* name;
  Simd simd;
};
constexpr Named kSets[] = {{"baseline", Simd::baseline}, {"avx2", Simd::avx2}, {"avx512", Simd::avx512}};

// Null where this build or this CPU lacks the set.
const detail::Kernels* find_kernels(Simd simd) {
#ifdef TPCM_X86
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef TPCM_EMULATE_AVX512
  const bool avx512 = avx2;
#else
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
#endif
  if (simd == Simd::avx2 && avx2) return &detail::avx2::kKernels;
  if (simd == Simd::avx512 && avx512) return &detail::avx512::kKernels;
#endif
  return simd == Simd::baseline ? &detail::baseline::kKernels : nullptr;
}

Simd default_simd() {
  static const Simd chosen = [] {
    const char* name = std::getenv("TPCM_SIMD");
    if (name != nullptr && *name != '\0') return simd_named(name);
    Simd widest = Simd::baseline;
    for (const Named& set : kSets) {
      if (find_kernels(set.simd) != nullptr) widest = set.simd;
    }
    return widest;
  }();
  return chosen;
}

}  // namespace

Simd simd_named(const std::string& name) {
  for (const Named& set : kSets) {
    if (name == set.name) return set.simd;
  }
  detail::fail("TPCM_SIMD must be baseline, avx2 or avx512, not '", name, "'");
}

const detail::Kernels& detail::kernels(const Context& context) {
  const Kernels* found = find_kernels(context.simd == Simd::automatic ? default_simd() : context.simd);
  require(found != nullptr, "this CPU lacks the instruction set that was asked for; unset TPCM_SIMD");
  return *found;
}

int default_threads() {
#ifdef _OPENMP
  return omp_in_parallel() ? 1 : std::min(omp_get_max_threads(), kMaxThreads);
#else
  return 1;
#endif
}

int detail::thread_count(const Context& context) {
  require(0 <= context.threads && context.threads <= kMaxThreads, "the thread count must be at most ",
          kMaxThreads, " and not negative, but is ", context.threads);
  return context.threads > 0 ? context.threads : default_threads();
}

void release_threads() {
  // LLVM's runtime handles fork() itself.
#if defined(_OPENMP) && !defined(__clang__)
  omp_pause_resource_all(omp_pause_soft);
#endif
}

BuildInfo build_info() {
  BuildInfo info{TPCM_COMPILER,
                 std::to_string(EIGEN_WORLD_VERSION) + "." + std::to_string(EIGEN_MAJOR_VERSION) + "." +
                     std::to_string(EIGEN_MINOR_VERSION),
                 0,
                 {},
                 {}};
#ifdef _OPENMP
  info.openmp = _OPENMP;
#endif
  const detail::Kernels* active = &detail::kernels({});
  for (const Named& set : kSets) {
    if (find_kernels(set.simd) != nullptr) info.simd_available.emplace_back(set.name);
    if (find_kernels(set.simd) == active) info.simd = set.name;
  }
  return info;
}

}  // namespace tpcm
