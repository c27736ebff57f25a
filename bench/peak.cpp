// Prints the machine's peaks on two threads: single-precision operations a second, and bytes read a second.
#include <omp.h>

#include <algorithm>
#include <cstdio>
#include <vector>

constexpr int kBytes = BYTES;  // of a vector, which kernels.py sets
constexpr int kLanes = kBytes / sizeof(float);
typedef float Floats __attribute__((vector_size(kBytes)));

template <class Work>
double best_seconds(Work work) {
  double best = 1e9;
  for (int run = 0; run < 20; ++run) {
    const double start = omp_get_wtime();
#pragma omp parallel num_threads(2)
    work();
    best = std::min(best, omp_get_wtime() - start);
  }
  return best;
}

int main() {
  constexpr long kSteps = 2'000'000, kVectors = (1 << 29) / kBytes;
  volatile float opaque = 0.5F;
  const double arithmetic = best_seconds([&] {
    const Floats factor = Floats{} + opaque;
    Floats chains[12];
    for (Floats& chain : chains) chain = Floats{} + opaque;
    for (long step = 0; step < kSteps; ++step) {
#pragma GCC unroll 12
      for (Floats& chain : chains) chain = chain * factor + factor;
    }
    for (const Floats& chain : chains) opaque = chain[0] * chain[7] / 2;
  });
  const std::vector<Floats> data(kVectors, Floats{} + 1);
  const double memory = best_seconds([&] {
    Floats sum{};
#pragma omp for
    for (long i = 0; i < kVectors; i += 2) sum += data[i] * data[i + 1];
    opaque = sum[0] * sum[7];
  });
  std::printf("%g %g\n", 2.0 * kSteps * 12 * 2 * kLanes / arithmetic, 1.0 * kBytes * kVectors / memory);
}
