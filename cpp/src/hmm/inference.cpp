// Likelihoods, posteriors and conditionals.
#include <mutex>
#include <optional>

#include "hmm/prepared.hpp"

namespace tpcm {
using namespace detail;
namespace {

class Schedule {
 public:
  Schedule(const std::vector<Query>& queries, Index sites) {
    for (const Query& query : queries) {
      QueryView view = view_of(query, sites);
      view.column = columns;
      columns += view.n_wanted;
      if (view.n_wanted > 0) by_first_.push_back(view);
    }
    std::sort(by_first_.begin(), by_first_.end(), [](auto& a, auto& b) { return a.first > b.first; });
    std::vector<QueryView*> blocks;
    for (QueryView& q : by_first_) {
      if (q.last > q.first) blocks.push_back(&q);
      last_ = std::max(last_, q.last);
      longest_ = std::max(longest_, q.last - q.first + 1);
    }
    // A query of several sites holds a slot from its last site down to its first.
    std::vector<QueryView*> opening = blocks;
    std::sort(opening.begin(), opening.end(), [](auto* a, auto* b) { return a->last > b->last; });
    Indices unused;
    auto closed = blocks.begin();
    for (QueryView* q : opening) {
      for (; (*closed)->first > q->last; ++closed) unused.push_back((*closed)->slot);
      if (unused.empty()) unused.push_back(slots_++);
      q->slot = unused.back();
      unused.pop_back();
      by_last_.push_back(*q);
    }
    for (auto* list : {&by_first_, &by_last_}) list->push_back(view_of({}, sites));
  }

  QueryPlan plan(bool means) const {
    return {by_first_.data(), by_last_.data(), length(by_first_) - 1, last_, slots_, longest_, means};
  }

  Index columns = 0;

 private:
  std::vector<QueryView> by_first_, by_last_;
  Index last_ = 0, slots_ = 0, longest_ = 1;
};

// With a zero among the transitions, a state can fade out of single precision and still matter later,
// without any one site showing it.
bool needs_double(const Hmm& model) {
  const auto tiny = [](double v) { return v < 1e-12; };
  if (model.kind == Hmm::Kind::discrete)
    return std::any_of(model.transition.begin(), model.transition.end(), tiny);
  return std::any_of(model.jump.begin() + 1, model.jump.end(), tiny);
}

void answer(const Hmm& model, const Codes& x, const std::vector<Query>& queries, bool means,
            const Matrix<double>& out, const Context& context) {
  check_data(model, x);
  const Schedule schedule(queries, x.sites());
  require_shape(out, x.rows(), schedule.columns * (means ? 1 : model.alphabet), "the output");
  if (schedule.columns == 0) return;
  const QueryPlan plan = schedule.plan(means);
  const Kernels& simd = kernels(context);
  const bool exact_only = needs_double(model);
  const Prepared<float> fast(model, x.sites());
  std::optional<Prepared<double>> exact;
  std::once_flag prepare_exact;
  Tiles tiles(model, x, context, plan.slots);
  map_pages(out, context);
  // Neighbouring tiles share cache lines of a column-major output, so they go to one task.
  const Index run = std::clamp<Index>(CodeTiles::count(x) / (16 * thread_count(context)), 1, 16);
  parallel_blocks(context, CodeTiles::count(x), run, [&](Index first, Index count, int worker) {
    for (Index t = first; t < first + count; ++t) {
      const Tile tile = tiles.get(t, worker);
      if (!exact_only && simd.conditionals(fast.view(), tile, plan, tile_output(out, t))) continue;
      std::call_once(prepare_exact, [&] { exact.emplace(model, x.sites(), kImpossible); });
      simd.conditionals_exact(exact->view(), tile, plan, tile_output(out, t));
    }
  });
}

}  // namespace

void conditionals(const Hmm& model, const Codes& x, const std::vector<Query>& queries, Matrix<double> out,
                  const Context& context) {
  answer(model, x, queries, false, out, context);
}

void conditional_means(const Hmm& model, const Codes& x, const std::vector<Query>& queries,
                       Matrix<double> out, const Context& context) {
  answer(model, x, queries, true, out, context);
}

void log_likelihood(const Hmm& model, const Codes& x, Span<double> out, const Context& context) {
  check_data(model, x);
  require_size(out, x.rows(), "the output");
  const Prepared<double> prepared(model, x.sites());
  const Kernels& simd = kernels(context);
  Tiles tiles(model, x, context);
  parallel_for(context, CodeTiles::count(x), [&](Index t, int worker) {
    simd.log_likelihood(prepared.view(), tiles.get(t, worker), out.data + t * kTile);
  });
}

void posteriors(const Hmm& model, const Codes& x, Matrix<double> out, const Context& context) {
  check_data(model, x);
  require_shape(out, x.rows(), x.sites() * model.states, "the output");
  const Prepared<double> prepared(model, x.sites(), kImpossible);
  const Kernels& simd = kernels(context);
  Tiles tiles(model, x, context);
  parallel_for(context, CodeTiles::count(x), [&](Index t, int worker) {
    simd.posteriors(prepared.view(), tiles.get(t, worker), tile_output(out, t));
  });
}

}  // namespace tpcm
