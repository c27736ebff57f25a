#include "columns/panel.hpp"

#include <numeric>

namespace tpcm::detail {
namespace {

/// The work on the gaps of calls grows as the square of their share. Beyond this, dosages are quicker.
constexpr double kFewGaps = 0.05;
/// So many variants show that share.
constexpr Index kProbedVariants = 32;

/// Calls work(x) with the variants as Standardised or as StandardisedDosages.
template <class Work>
void with_standardised(const Panel& panel, const Stored& stored, Span<const Index> places, const Work& work) {
  std::vector<double> centre, scale;
  for (const Index place : places) {
    centre.push_back(panel.mean[place]);
    scale.push_back((panel.is_flipped(place) ? -1 : 1) / panel.sd[place]);
  }
  if (panel.has_dosages) {
    work(StandardisedDosages{stored.dosages, centre, scale});
  } else {
    work(Standardised{stored.calls, centre, scale});
  }
}

/// (variants, samples), by rows.
std::vector<std::uint16_t> calls_as_dosages(const Packed& calls, Span<const Index> samples) {
  constexpr std::uint16_t kDosageOfCode[] = {2 * kOneAllele, kMissingDosage, kOneAllele, 0};
  std::vector<std::uint16_t> dosages(calls.bytes.rows * samples.size);
  for (Index j = 0; j < calls.bytes.rows; ++j) {
    const std::uint8_t* bytes = &calls.bytes(j, 0);
    std::uint16_t* row = &dosages[j * samples.size];
    for (Index i = 0; i < samples.size; ++i)
      row[i] = kDosageOfCode[bytes[samples[i] >> 2] >> 2 * (samples[i] & 3) & 3];
  }
  return dosages;
}

}  // namespace

Dense Panel::scores(const Stored& stored, Span<const Index> places, Matrix<const float> weights,
                    const Context& context) const {
  Dense out(places.size, weights.rows);
  if (out.size() == 0) return out;
  with_standardised(*this, stored, places, [&](const auto& x) {
    tpcm::scores(x, weights, column_major(out.data(), out.rows(), out.cols()), context);
  });
  return out;
}

Dense Panel::scores(Span<const Index> places, Matrix<const float> weights, const Context& context) const {
  Dense out(places.size, weights.rows);
  for (Index first = 0; first < places.size; first += block) {
    const Span<const Index> part(places.data + first, std::min(block, places.size - first));
    out.middleRows(first, part.size) = scores(read(part), part, weights, context);
  }
  return out;
}

Vector Panel::predict(Span<const Index> places, Span<const double> beta, const Context& context) const {
  require_size(beta, places.size, "the effects");
  Vector total = Vector::Zero(n_samples), of_part(n_samples);
  for (Index first = 0; first < places.size; first += block) {
    const Span<const Index> part(places.data + first, std::min(block, places.size - first));
    with_standardised(*this, read(part), part, [&](const auto& x) {
      linear_predictor(x, {beta.data + first, part.size}, {of_part.data(), n_samples}, context);
    });
    total += of_part;
  }
  return total;
}

std::vector<float> Panel::predict_roughly(Span<const double> beta, const Context& context) const {
  constexpr Index kCachedSamples = 4096;
  require_size(beta, size(), "the effects");
  const Kernels& simd = kernels(context);
  std::vector<float> total(n_samples);
  for (Index first = 0; first < size(); first += block) {
    const Indices part = consecutive(first, std::min(block, size() - first));
    const Stored stored = read(part);
    parallel_blocks(context, n_samples, kCachedSamples, [&](Index sample, Index count, int) {
      for (const Index j : part) {
        const double slope = (is_flipped(j) ? -1 : 1) * beta[j] / sd[j];
        if (has_dosages) {
          simd.dosage_add(&stored.dosages(j - first, sample), static_cast<float>(mean[j] * kOneAllele),
                          static_cast<float>(slope / kOneAllele), &total[sample], count);
        } else {
          const auto value = [&](double copies) { return static_cast<float>(slope * (copies - mean[j])); };
          const float of_code[] = {value(2), 0, value(1), value(0)};
          simd.packed_add(&stored.calls.bytes(j - first, sample / 4), of_code, &total[sample], count);
        }
      }
    });
  }
  return total;
}

bool Panel::stays_packed(const Stored& stored, Span<const Index> samples, const Context& context) const {
  if (has_dosages) return false;
  Packed probed = stored.calls;
  const Index step = 1 + probed.bytes.rows / kProbedVariants;
  probed.bytes.rows = ceil_div(probed.bytes.rows, step);
  probed.bytes.row_stride *= step;
  Indices counts(4 * probed.bytes.rows);
  count_genotypes(probed, samples, row_major(counts.data(), probed.bytes.rows, 4), context);
  Index gaps = 0;
  for (Index j = 0; j < probed.bytes.rows; ++j) gaps += counts[4 * j + 3];
  return static_cast<double>(gaps) < kFewGaps * static_cast<double>(samples.size * probed.bytes.rows);
}

std::unique_ptr<Columns> Panel::columns(const Stored& stored, Span<const Index> places,
                                        Span<const Index> samples, const Context& context) const {
  std::vector<std::uint8_t> flipped;
  for (const Index place : places) flipped.push_back(is_flipped(place));
  if (has_dosages) return dosage_columns(stored.dosages, samples, flipped, context);
  if (stays_packed(stored, samples, context)) return call_columns(stored.calls, samples, flipped, context);
  const std::vector<std::uint16_t> dosages = calls_as_dosages(stored.calls, samples);
  Indices rows(samples.size);
  std::iota(rows.begin(), rows.end(), 0);
  return dosage_columns(row_major(dosages.data(), places.size, samples.size), rows, flipped, context);
}

std::unique_ptr<Columns> Panel::mean_filled(const Stored& stored, Span<const Index> places,
                                            Span<const Index> samples, const Context& context) const {
  std::vector<double> centre;
  for (const Index place : places) centre.push_back(rarer_mean(place));
  std::unique_ptr<Columns> x = columns(stored, places, samples, context);
  x->impute({}, centre, context);
  return x;
}

}  // namespace tpcm::detail
