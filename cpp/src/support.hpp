// Argument checks, the parallel loop and scratch memory, for code outside the SIMD builds.
#pragma once

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <memory>
#include <new>
#include <string>

#include "tpcm/context.hpp"

namespace tpcm::detail {

/// A piece of an error message: text, a whole number or a real one.
struct MessagePart {
  enum class Kind { text, whole, real };

  MessagePart(const char* value) : kind(Kind::text), text(value) {}
  MessagePart(const std::string& value) : MessagePart(value.c_str()) {}
  MessagePart(double value) : kind(Kind::real), real(value) {}
  template <class T, class = std::enable_if_t<std::is_integral_v<T>>>
  MessagePart(T value) : kind(Kind::whole), whole(static_cast<Index>(value)) {}

  Kind kind;
  union {
    const char* text;
    Index whole;
    double real;
  };
};

/// Throws InvalidArgument.
[[noreturn]] __attribute__((cold)) void fail_with(std::initializer_list<MessagePart> parts);

template <class... Parts>
[[noreturn]] __attribute__((always_inline)) inline void fail(const Parts&... parts) {
  fail_with({parts...});
}

template <class... Parts>
__attribute__((always_inline)) inline void require(bool condition, const Parts&... parts) {
  if (!condition) fail_with({parts...});
}

template <class Container>
Index length(const Container& c) {
  return static_cast<Index>(c.size());
}

inline Index ceil_div(Index a, Index b) { return a / b + (a % b != 0); }

/// No array of this many entries fits in memory, and no size that is derived from a smaller one overflows.
constexpr Index kMaxEntries = Index{1} << 44;

/// The checks of require_shape and require_data, for any type of entry.
void check_matrix(const Matrix<const char>& m, bool written, Index rows, Index cols, const char* name);
void check_span(const void* data, Index size, Index expected, const char* name);

template <class T>
void require_shape(const Matrix<T>& m, Index rows, Index cols, const char* name) {
  const auto* data = reinterpret_cast<const char*>(m.data);
  check_matrix({data, m.rows, m.cols, m.row_stride, m.col_stride}, !std::is_const_v<T>, rows, cols, name);
}

template <class T>
void require_data(const Matrix<T>& m, const char* name) {
  require_shape(m, m.rows, m.cols, name);
}

template <class T>
void require_data(const Span<T>& s, const char* name) {
  check_span(s.data, s.size, s.size, name);
}

template <class T>
void require_size(const Span<T>& s, Index size, const char* name) {
  check_span(s.data, s.size, size, name);
}

/// `last` is the enumeration's last value.
template <class Enum>
void require_named(Enum value, Enum last, const char* name) {
  require(Enum{} <= value && value <= last, name, " has no value ", static_cast<int>(value));
}

void require_indices(Span<const Index> indices, Index limit, const char* name);
void require_ascending(const Indices& indices, Index limit, const char* name);

/// An upper bound on the `worker` that parallel_for passes.
int thread_count(const Context& context);

/// For work inside a task.
inline Context on_one_thread(const Context& context) {
  Context serial;
  serial.threads = 1;
  serial.simd = context.simd;
  return serial;
}

inline void poll(const Context& context) {
  if (context.cancelled && context.cancelled()) throw Cancelled();
}

/// parallel_for without its template, so that the loop and its handling of errors are compiled once.
void run_tasks(const Context& context, Index tasks, void (*call)(const void* work, Index task, int worker),
               const void* work);

/// Calls work(task, worker) for each task. Which worker gets a task varies, so it may only pick scratch.
template <class Work>
void parallel_for(const Context& context, Index tasks, const Work& work) {
  const auto call = [](const void* erased, Index task, int worker) {
    (*static_cast<const Work*>(erased))(task, worker);
  };
  run_tasks(context, tasks, call, &work);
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
void map_pages(Matrix<double> out, const Context& context);

/// Starts each array on a cache line, so that no vector in it straddles two.
template <class T>
struct OnLines {
  using value_type = T;
  static T* allocate(std::size_t count) {
    return static_cast<T*>(::operator new(count * sizeof(T), std::align_val_t{64}));
  }
  static void deallocate(T* memory, std::size_t) { ::operator delete(memory, std::align_val_t{64}); }
  bool operator==(const OnLines&) const { return true; }
  bool operator!=(const OnLines&) const { return false; }
};
template <class T>
using Aligned = std::vector<T, OnLines<T>>;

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
