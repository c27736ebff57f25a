// Argument checks, the parallel loop and scratch memory, for code outside the SIMD builds.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <exception>
#include <memory>
#include <mutex>
#include <new>
#include <sstream>

#include "tpcm/context.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace tpcm::detail {

template <class... Parts>
[[noreturn]] __attribute__((noinline, cold)) void fail(const Parts&... parts) {
  std::ostringstream message;
  (message << ... << parts);
  throw InvalidArgument(message.str());
}

template <class... Parts>
inline void require(bool condition, const Parts&... parts) {
  if (!condition) fail(parts...);
}

template <class Container>
Index length(const Container& c) {
  return static_cast<Index>(c.size());
}

inline Index ceil_div(Index a, Index b) { return a / b + (a % b != 0); }

/// No array of this many entries fits in memory, and no size that is derived from a smaller one overflows.
constexpr Index kMaxEntries = Index{1} << 44;

template <class T>
void require_shape(const Matrix<T>& m, Index rows, Index cols, const char* name) {
  require(m.rows == rows && m.cols == cols && rows >= 0 && cols >= 0, name, " must have shape (", rows, ", ",
          cols, "), not (", m.rows, ", ", m.cols, ")");
  require(cols <= kMaxEntries && rows <= kMaxEntries / std::max<Index>(cols, 1), name, " is too large");
  if (rows * cols == 0) return;
  require(m.data != nullptr, name, " points to no data");
  require(std::is_const_v<T> || ((rows == 1 || m.row_stride != 0) && (cols == 1 || m.col_stride != 0)), name,
          " is written to, so it cannot have a stride of zero");
}

template <class T>
void require_data(const Matrix<T>& m, const char* name) {
  require_shape(m, m.rows, m.cols, name);
}

template <class T>
void require_data(const Span<T>& s, const char* name) {
  require(0 <= s.size && s.size <= kMaxEntries, name, " cannot have ", s.size, " entries");
  require(s.data != nullptr || s.size == 0, name, " points to no data");
}

template <class T>
void require_size(const Span<T>& s, Index size, const char* name) {
  require(s.size == size, name, " must have ", size, " entries, not ", s.size);
  require_data(s, name);
}

/// `last` is the enumeration's last value.
template <class Enum>
void require_named(Enum value, Enum last, const char* name) {
  require(Enum{} <= value && value <= last, name, " has no value ", static_cast<int>(value));
}

inline void require_indices(Span<const Index> indices, Index limit, const char* name) {
  require_data(indices, name);
  for (const Index i : indices) require(0 <= i && i < limit, name, " holds ", i, ", outside 0..", limit - 1);
}

inline void require_ascending(const Indices& indices, Index limit, const char* name) {
  require_indices(indices, limit, name);
  require(std::adjacent_find(indices.begin(), indices.end(), std::greater_equal<>()) == indices.end(), name,
          " must ascend, with no repeats");
}

/// An upper bound on the `worker` that parallel_for passes.
int thread_count(const Context& context);

inline void poll(const Context& context) {
  if (context.cancelled && context.cancelled()) throw Cancelled();
}

/// Calls work(task, worker) for each task. Which worker gets a task varies, so it may only pick scratch.
template <class Work>
void parallel_for(const Context& context, Index tasks, Work&& work) {
  std::atomic<Index> next{0};
  std::exception_ptr error;
  std::mutex error_lock;
  const auto drain = [&](int worker) {
    try {
      for (Index task = next++; task < tasks; task = next++) {
        if (worker == 0) poll(context);
        work(task, worker);
      }
    } catch (...) {
      next = tasks;
      const std::lock_guard<std::mutex> guard(error_lock);
      if (!error) error = std::current_exception();
    }
  };
  [[maybe_unused]] const int threads = static_cast<int>(std::clamp<Index>(tasks, 1, thread_count(context)));
#ifdef _OPENMP
#pragma omp parallel num_threads(threads) if (threads > 1)
  drain(omp_get_thread_num());
#else
  drain(0);
#endif
  if (error) std::rethrow_exception(error);
}

/// Calls work(first, count, worker) on consecutive runs of at most `block` items.
template <class Work>
void parallel_blocks(const Context& context, Index items, Index block, Work&& work) {
  parallel_for(context, ceil_div(items, block), [&](Index task, int worker) {
    work(task * block, std::min(block, items - task * block), worker);
  });
}

/// Maps the pages of a large output, each thread its own stretch of memory, by writing zeros. Threads that
/// take turns at the rows would otherwise all wait on the first use of the same pages.
inline void map_pages(Matrix<double> out, const Context& context) {
  constexpr Index kPage = 512, kHugePage = 1 << 18;
  if (out.row_stride != 1) out = {out.data, out.cols, out.rows, out.col_stride, out.row_stride};
  if (out.row_stride != 1 || out.rows * out.cols < 2 * kHugePage) return;
  const Index columns = ceil_div(out.cols, thread_count(context));
  parallel_blocks(context, out.cols, columns, [&](Index first, Index count, int) {
    for (Index j = first; j < first + count; ++j) {
      for (Index i = 0; i < out.rows; i += kPage) out(i, j) = 0;
    }
  });
}

/// Uninitialised memory for each worker, aligned for any vector and allocated on first use.
class Scratch {
 public:
  explicit Scratch(const Context& context) : slots_(thread_count(context)) {}

  template <class T = void>
  T* get(int worker, Index bytes) {
    Slot& slot = slots_[worker];
    if (slot.bytes < bytes) {
      slot.memory.reset();
      slot.memory.reset(::operator new(static_cast<std::size_t>(bytes), kAlignment));
      slot.bytes = bytes;
    }
    return static_cast<T*>(slot.memory.get());
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(void* memory) const { ::operator delete(memory, kAlignment); }
  };
  struct Slot {
    std::unique_ptr<void, Free> memory;
    Index bytes = 0;
  };
  std::vector<Slot> slots_;
};

}  // namespace tpcm::detail
