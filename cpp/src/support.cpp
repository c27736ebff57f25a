#include "support.hpp"

#include <atomic>
#include <exception>
#include <mutex>
#include <sstream>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace tpcm::detail {

void fail_with(std::initializer_list<MessagePart> parts) {
  std::ostringstream message;
  for (const MessagePart& part : parts) {
    if (part.kind == MessagePart::Kind::text) message << part.text;
    if (part.kind == MessagePart::Kind::whole) message << part.whole;
    if (part.kind == MessagePart::Kind::real) message << part.real;
  }
  throw InvalidArgument(message.str());
}

void check_matrix(const Matrix<const char>& m, bool written, Index rows, Index cols, const char* name) {
  require(m.rows == rows && m.cols == cols && rows >= 0 && cols >= 0, name, " must have shape (", rows, ", ",
          cols, "), not (", m.rows, ", ", m.cols, ")");
  require(cols <= kMaxEntries && rows <= kMaxEntries / std::max<Index>(cols, 1), name, " is too large");
  if (rows * cols == 0) return;
  require(m.data != nullptr, name, " points to no data");
  require(!written || ((rows == 1 || m.row_stride != 0) && (cols == 1 || m.col_stride != 0)), name,
          " is written to, so it cannot have a stride of zero");
}

void check_span(const void* data, Index size, Index expected, const char* name) {
  require(size == expected, name, " must have ", expected, " entries, not ", size);
  require(0 <= size && size <= kMaxEntries, name, " cannot have ", size, " entries");
  require(data != nullptr || size == 0, name, " points to no data");
}

void require_indices(Span<const Index> indices, Index limit, const char* name) {
  require_data(indices, name);
  for (const Index i : indices) require(0 <= i && i < limit, name, " holds ", i, ", outside 0..", limit - 1);
}

void require_ascending(const Indices& indices, Index limit, const char* name) {
  require_indices(indices, limit, name);
  require(std::adjacent_find(indices.begin(), indices.end(), std::greater_equal<>()) == indices.end(), name,
          " must ascend, with no repeats");
}

void run_tasks(const Context& context, Index tasks, void (*call)(const void* work, Index task, int worker),
               const void* work) {
  std::atomic<Index> next{0};
  std::exception_ptr error;
  std::mutex error_lock;
  const auto drain = [&](int worker) {
    try {
      for (Index task = next++; task < tasks; task = next++) {
        if (worker == 0) poll(context);
        call(work, task, worker);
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

void map_pages(Matrix<double> out, const Context& context) {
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

}  // namespace tpcm::detail
