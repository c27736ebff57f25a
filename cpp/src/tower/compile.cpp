// Turns small trees into the straight-line programs of simd/trees.hpp.
//
// A program evaluates every subtree for every row. At each cut, the jump of the step function belongs to
// the highest split that sends the cut's two sides different ways: it is the difference of that split's
// two subtrees, each with the feature held on its side of the cut.
#include <utility>

#include "tower/forest.hpp"

namespace tpcm::detail {
namespace {

using Node = Forest::Impl::Node;

// A program's work grows with a tree's size, and a walk's with its depth. They break even about here.
constexpr Index kMaxNodes = 2400, kMaxBlends = 40'000;

class Compiler {
 public:
  Compiler(const Forest::Impl& forest, Programs& out, Index root, Index size)
      : f_(forest), out_(out), root_(root), operand_(size), number_(size), parent_(size, -1), below_(size) {}

  /// False if the program would be too long.
  bool compile(TreeProgram& program) {
    const int size = static_cast<int>(operand_.size());
    for (int i = 0; i < size; ++i) {
      if (node(i).feature >= 0) {
        number_[i] = program.n_splits++;
      } else {
        operand_[i] = 2 * program.n_leaves++;
        out_.leaves.push_back(node(i).value);
      }
    }
    program_ = &program;
    for (int i = size - 1; i >= 0; --i) {
      if (node(i).feature < 0) continue;
      parent_[child(i, 0)] = parent_[child(i, 1)] = i;
      below_[i] = bit(node(i).feature) | below_[child(i, 0)] | below_[child(i, 1)];
      operand_[i] = blend(i, operand_[child(i, 0)], operand_[child(i, 1)]);
    }
    program.root = operand_[0];
    for (int i = 0; i < size && program.n_blends < kMaxBlends; ++i) {
      if (node(i).feature >= 0) add_split(i);
    }
    return program.n_blends < kMaxBlends;
  }

 private:
  static std::uint64_t bit(int feature) { return std::uint64_t{1} << (feature % 64); }
  const Node& node(int i) const { return f_.nodes[root_ + i]; }
  int child(int i, int side) const { return static_cast<int>(node(i).child[side] - root_); }

  int blend(int i, int low, int high) {
    out_.blends.push_back({number_[i], low, high});
    return 2 * (program_->n_leaves + program_->n_blends++) + 1;
  }

  // The value of subtree i with `feature` held in `bin`.
  int held(int i, int feature, Index bin) {
    if (!(below_[i] & bit(feature))) return operand_[i];
    if (node(i).feature == feature) return held(child(i, f_.side_of_bin(node(i), bin)), feature, bin);
    const int low = held(child(i, 0), feature, bin), high = held(child(i, 1), feature, bin);
    return low == operand_[child(i, 0)] && high == operand_[child(i, 1)] ? operand_[i] : blend(i, low, high);
  }

  bool both_sides_arrive(int i, Index bin) const {
    for (int at = i; parent_[at] >= 0; at = parent_[at]) {
      const Node& above = node(parent_[at]);
      if (above.feature != node(i).feature) continue;
      const int side = child(parent_[at], 1) == at;
      if (f_.side_of_bin(above, bin) != side || f_.side_of_bin(above, bin + 1) != side) return false;
    }
    return true;
  }

  void add_split(int i) {
    const Node& at = node(i);
    const auto target = [&](int c) { return node(c).feature < 0 ? program_->n_splits : number_[c]; };
    out_.splits.push_back({at.feature, target(child(i, 0)), target(child(i, 1)), at.missing_high, at.n_cuts,
                           f_.node_cuts.data() + at.first_cut});
    for (int c = 0; c < at.n_cuts && program_->n_blends < kMaxBlends; ++c) {
      const Index bin = f_.node_bins[at.first_cut + c];
      if (!both_sides_arrive(i, bin)) continue;
      const int below = held(child(i, c % 2), at.feature, bin);
      const int above = held(child(i, 1 - c % 2), at.feature, bin + 1);
      out_.jumps.push_back({number_[i], below, above, f_.first_slot[at.feature] + bin});
      ++program_->n_jumps;
    }
  }

  const Forest::Impl& f_;
  Programs& out_;
  const Index root_;
  TreeProgram* program_ = nullptr;
  std::vector<int> operand_, number_, parent_;
  std::vector<std::uint64_t> below_;  // a hash set of the features that a subtree splits on
};

Programs compile_trees(const Forest::Impl& forest, const Context& context) {
  Programs out;
  const Index trees = length(forest.roots);
  const auto size = [&](Index t) {
    return (t + 1 < trees ? forest.roots[t + 1] : length(forest.nodes)) - forest.roots[t];
  };
  for (Index t = 0; t < trees; ++t) {
    if (size(t) > kMaxNodes) return {};
  }
  std::vector<TreeProgram> programs(trees);
  for (Index t = 0; t < trees; ++t) {
    poll(context);
    if (!Compiler(forest, out, forest.roots[t], size(t)).compile(programs[t])) return {};
  }
  TreeProgram next{out.leaves.data(), out.splits.data(), out.blends.data(), out.jumps.data(), 0, 0, 0, 0, 0};
  for (TreeProgram& program : programs) {
    program.leaves = std::exchange(next.leaves, next.leaves + program.n_leaves);
    program.splits = std::exchange(next.splits, next.splits + program.n_splits);
    program.blends = std::exchange(next.blends, next.blends + program.n_blends);
    program.jumps = std::exchange(next.jumps, next.jumps + program.n_jumps);
    const Index values = 3 * program.n_splits + 1 + program.n_leaves + program.n_blends;
    out.scratch_bytes = std::max(out.scratch_bytes, values * kTile * 8);
  }
  out.trees = std::move(programs);
  return out;
}

}  // namespace
}  // namespace tpcm::detail

const tpcm::detail::Programs& tpcm::Forest::Impl::programs(const Context& context) const {
  // No lock is held while `cancelled` is called, which may wait for a lock of its own.
  std::unique_lock lock(compiling);
  if (compiled) return *compiled;
  lock.unlock();
  auto made = std::make_unique<const detail::Programs>(detail::compile_trees(*this, context));
  lock.lock();
  if (!compiled) compiled = std::move(made);
  return *compiled;
}
