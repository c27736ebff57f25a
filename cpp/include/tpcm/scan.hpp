// What a scan of every variant needs beside its scores, and the search for close relatives.
#pragma once

#include <vector>

#include "tpcm/genotypes.hpp"
#include "tpcm/policy.hpp"

namespace tpcm {

/// out[j] = sum over samples of weights[i] * table(j, copies), for 0, 1 or 2 copies. A missing call adds
/// nothing.
void table_scores(const Packed& genotypes, Matrix<const double> table, Span<const float> weights,
                  Span<double> out, const Context& context = {});

/// Row j of `out`, (variants, k * k), is the sum of u u' over the rows u of `columns`, (samples, k), whose
/// call of variant j is missing.
void missing_products(const Packed& genotypes, Matrix<const double> columns, Matrix<double> out,
                      const Context& context = {});

/// The normal score of the saddlepoint tail of each of several sums of weight * (y - risk), where y is 0
/// or 1. Samples come in cells: `counts` and `weights` are (sums, cells), and `risks` has an entry for each
/// cell.
void class_scores(Matrix<const double> counts, Matrix<const double> weights, Span<const double> risks,
                  Span<const double> sums, Span<double> out, const Policy& policy = {});

struct Relatives {
  Index first, second;
  double kinship;  // KING's robust estimate (Manichaikul et al. 2010): 1/2 for twins, 1/4 for siblings
};

/// The kinship that a pair must show in the first 256 variants, in the first 1,024, and in all. Those first
/// ones should be spread over the genome.
struct LeastKinship {
  double at_first, at_second, in_all;
};

/// The pairs of `samples`, as positions in it, that do.
std::vector<Relatives> find_relatives(const Packed& genotypes, Span<const Index> samples,
                                      const LeastKinship& least, const Context& context = {});

}  // namespace tpcm
