// The examples' input.
#pragma once

#include <algorithm>
#include <fstream>
#include <iterator>
#include <stdexcept>
#include <tpcm/test_step.hpp>

using Numbers = std::vector<double>;

inline Numbers read_numbers(const char* path) {
  std::ifstream file(path);
  Numbers numbers{std::istream_iterator<double>(file), {}};
  if (!file.eof() || numbers.empty())
    throw std::runtime_error(std::string(path) + " must hold numbers alone");
  return numbers;
}

inline tpcm::OutcomeKind kind_of(const Numbers& y) {
  const bool is_binary = std::all_of(y.begin(), y.end(), [](double v) { return v == 0 || v == 1; });
  return is_binary ? tpcm::OutcomeKind::two_classes : tpcm::OutcomeKind::quantitative;
}
