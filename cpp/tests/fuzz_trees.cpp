// Any node arrays are either refused, or evaluated exactly as the plain walk evaluates them.
#include <cstdlib>

#include "plain_trees.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  std::size_t at = 0;
  const auto next = [&] { return at < size ? static_cast<std::int8_t>(data[at++]) : 0; };
  PlainTrees trees;
  if (next() & 1) trees.link = tpcm::TreeNodes::Link::logistic;
  while (at < size) {
    const int flags = next();
    if (flags & 1)
      trees.tree_start.push_back(static_cast<tpcm::Index>(trees.feature.size()) + (flags == -1 ? next() : 0));
    trees.missing_high.push_back(flags & 2);
    trees.feature.push_back(next() / 16);
    trees.low.push_back(next());
    trees.high.push_back(next());
    trees.value.push_back(flags == -2 ? NAN : trees.low.back() / 32.0);
    for (int c = 0; c < (flags >> 2 & 3); ++c) trees.cuts.push_back(flags == -4 ? INFINITY : next() / 16.0);
    trees.cut_start.push_back(static_cast<tpcm::Index>(trees.cuts.size()) + (flags == -6 ? next() : 0));
  }
  trees.tree_start.push_back(static_cast<tpcm::Index>(trees.feature.size()));
  try {
    tpcm::Context context;
    context.threads = 1;
    if (!(trees.worst_error(tpcm::Forest(trees.nodes()), context) < 1e-9)) std::abort();
  } catch (const tpcm::InvalidArgument&) {
  }
  return 0;
}
