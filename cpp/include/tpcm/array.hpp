// Views of arrays that the caller owns, and must keep alive for as long as a view or a struct that holds one.
#pragma once

#include <cstdint>
#include <type_traits>
#include <vector>

namespace tpcm {

using Index = std::int64_t;
using Indices = std::vector<Index>;

/// A contiguous run of values.
template <class T>
struct Span {
  T* data = nullptr;
  Index size = 0;

  Span() = default;
  Span(T* first, Index count) : data(first), size(count) {}
  Span(std::vector<std::remove_const_t<T>>& v) : data(v.data()), size(static_cast<Index>(v.size())) {}
  template <class U = T, class = std::enable_if_t<std::is_const_v<U>>>
  Span(const std::vector<std::remove_const_t<T>>& v) : data(v.data()), size(static_cast<Index>(v.size())) {}

  T& operator[](Index i) const { return data[i]; }
  T* begin() const { return data; }
  T* end() const { return data + size; }
};

/// A table with any strides, counted in elements.
template <class T>
struct Matrix {
  T* data = nullptr;
  Index rows = 0, cols = 0, row_stride = 0, col_stride = 0;

  T& operator()(Index i, Index j) const { return data[i * row_stride + j * col_stride]; }
  template <class U = T, class = std::enable_if_t<!std::is_const_v<U>>>
  operator Matrix<const U>() const {
    return {data, rows, cols, row_stride, col_stride};
  }
};

template <class T>
Matrix<T> row_major(T* data, Index rows, Index cols) {
  return {data, rows, cols, cols, 1};
}

template <class T>
Matrix<T> column_major(T* data, Index rows, Index cols) {
  return {data, rows, cols, 1, rows};
}

}  // namespace tpcm
