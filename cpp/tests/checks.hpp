// What the files of tests share.
#pragma once

#include <random>
#include <tpcm/context.hpp>

using Doubles = std::vector<double>;

#define CHECK(condition) \
  if (!(condition)) throw std::logic_error("line " + std::to_string(__LINE__) + ": " #condition)

template <class Error, class Work>
bool throws(Work&& work) {
  try {
    work();
  } catch (const Error&) {
    return true;
  }
  return false;
}

inline Doubles uniform(tpcm::Index count, unsigned seed, double low = 0.05, double high = 0.95) {
  std::mt19937 random(seed);
  Doubles out(count);
  for (double& v : out) v = low + (high - low) * static_cast<double>(random()) / 0x1p32;
  return out;
}

void default_on_a_table(const tpcm::Context& context);
void default_on_a_genome(const tpcm::Context& context);
