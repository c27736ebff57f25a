#include "screen/subsets.hpp"

namespace tpcm::detail {

Indices evenly_spread(Index count, Index most) {
  Indices chosen(std::max<Index>(std::min(count, most), 0));
  const double step =
      static_cast<double>(count - 1) / static_cast<double>(std::max<Index>(length(chosen) - 1, 1));
  for (Index k = 0; k < length(chosen); ++k) chosen[k] = std::llrint(static_cast<double>(k) * step);
  return chosen;
}

Stored read_subset(const Panel& panel, Span<const Index> places, Span<const Index> samples,
                   const Context& context) {
  constexpr Index kReadAtOnce = 64;
  require_indices(samples, panel.n_samples, "samples");
  Stored out;
  Matrix<std::uint16_t> dosages;
  Matrix<std::uint8_t> calls;
  if (panel.has_dosages) {
    const std::shared_ptr<std::uint16_t[]> memory(new std::uint16_t[places.size * samples.size]);
    dosages = row_major(memory.get(), places.size, samples.size);
    out = {{}, dosages, memory};
  } else {
    const Index bytes = ceil_div(samples.size, 4);
    const std::shared_ptr<std::uint8_t[]> memory(new std::uint8_t[places.size * bytes]);
    calls = row_major(memory.get(), places.size, bytes);
    out = {{calls, samples.size}, {}, memory};
  }
  for (Index first = 0; first < places.size; first += kReadAtOnce) {
    const Index count = std::min(kReadAtOnce, places.size - first);
    const Stored part = panel.read({places.data + first, count});
    if (!panel.has_dosages) {
      subset(part.calls, samples, row_major(&calls(first, 0), count, calls.cols), context);
      continue;
    }
    require_shape(part.dosages, count, panel.n_samples, "the dosages");
    parallel_for(context, count, [&](Index j, int) {
      const std::uint16_t* from = &part.dosages(j, 0);
      std::uint16_t* to = &dosages(first + j, 0);
      for (Index i = 0; i < samples.size; ++i) to[i] = from[samples[i]];
    });
  }
  return out;
}

}  // namespace tpcm::detail
