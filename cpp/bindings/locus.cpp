#include "genome.hpp"
#include "locus/bins.hpp"
#include "locus/findings.hpp"
#include "locus/fine_mapping.hpp"
#include "locus/leads.hpp"
#include "signals.hpp"

namespace tpcm::bindings {
namespace {
using detail::Genome;
using detail::LocusPolicy;

/// Keeps alive the arrays that a Genome points into.
struct GenomeArrays {
  OwnedPanel panel;
  Contiguous<Index> contig;
  std::vector<Contiguous<Index>> edges;
  OwnedCohort cohort;
  OwnedPanel background_panel;
  Contiguous<Index> background_places;
  Contiguous<double> beta, inverse, marginal_strength, offset;
};

struct OwnedGenome {
  std::unique_ptr<GenomeArrays> arrays;
  std::unique_ptr<Genome> genome;
};

/// `background` is Python's record, with its panel for the core beside it.
OwnedGenome make_genome(const OwnedPanel& panel, const Contiguous<Index>& contig,
                        const std::vector<Contiguous<Index>>& edges, const OwnedCohort& cohort,
                        const py::object& background, const OwnedPanel& background_panel,
                        const Contiguous<double>& marginal_strength, bool has_learned,
                        const TestOptions& options, const LocusPolicy& policy,
                        const Contiguous<double>& offset, const Run& run) {
  auto a = std::make_unique<GenomeArrays>(GenomeArrays{
      panel, contig, edges, cohort, background_panel, background.attr("places").cast<Contiguous<Index>>(),
      background.attr("beta").cast<Contiguous<double>>(),
      background.attr("inverse").cast<Contiguous<double>>(), marginal_strength, offset});
  detail::GenomeLayout layout{span(a->contig), {}};
  for (const Contiguous<Index>& of_width : a->edges) layout.edges.push_back(span(of_width));
  const detail::FittedBackground fit{a->background_panel.view(), span(a->background_places),
                                     background.attr("n_clear").cast<Index>(), span(a->beta),
                                     matrix(a->inverse)};
  const Genome::Inputs inputs{
      a->panel.view(), layout, a->cohort.view(), fit, span(a->marginal_strength), has_learned,
      options,         policy, span(a->offset)};
  auto genome = released(run, [&](const Context& c) { return std::make_unique<Genome>(inputs, c); });
  return {std::move(a), std::move(genome)};
}

template <class Record>
std::vector<Record> unpack_all(const py::iterable& packed) {
  std::vector<Record> records;
  for (const py::handle numbers : packed)
    detail::unpack_record(as_vector<double>(numbers), records.emplace_back());
  return records;
}

template <class Enum>
Contiguous<std::int8_t> as_codes(const std::vector<Enum>& values) {
  std::vector<std::int8_t> codes;
  for (const Enum value : values) codes.push_back(static_cast<std::int8_t>(value));
  return as_array(codes);
}

/// Each of `learned` has the statistics, the codes of the statuses, and the signs.
py::object summarise_genome(const OwnedGenome& owned, const py::iterable& packed_leads,
                            const py::iterable& packed_bins, const py::iterable& learned, double alpha,
                            Correction correction) {
  std::vector<detail::LevelTests> levels;
  for (const py::handle level : learned) {
    levels.push_back(
        {as_vector<double>(level[py::int_(0)]), {}, as_vector<double>(level[py::int_(2)]), {}, {}});
    for (const std::int8_t code : as_vector<std::int8_t>(level[py::int_(1)]))
      levels.back().status.push_back(Status{code});
  }
  const auto leads = unpack_all<detail::LeadTests>(packed_leads);
  const detail::GenomeFindings found = summarise(
      *owned.genome, leads, unpack_all<detail::BinTests>(packed_bins), std::move(levels), alpha, correction);
  py::list of_levels, regions, unresolved;
  for (const detail::LevelTests& l : found.levels) {
    of_levels.append(record_type("LevelTests")(as_array(l.statistics), as_codes(l.status), as_array(l.signs),
                                               as_array(l.weights), as_codes(l.drivers)));
  }
  for (const detail::Region& r : found.regions)
    regions.append(
        record_type("Region")(r.neg_log10_p, r.size, as_array(r.neighbours), as_array(r.r_squared)));
  for (const detail::Unresolved& u : found.unresolved)
    unresolved.append(record_type("Unresolved")(u.place, u.reason, u.neg_log10_p));
  return record_type("GenomeFindings")(of_levels, as_array(found.slopes), as_array(found.slope_errors),
                                       as_array(found.lead_strength), as_records(found.signals), regions,
                                       unresolved);
}

/// For each of `numbers`: its credible sets, its candidates, and their inclusion probabilities.
py::list fine_map_signals(const OwnedGenome& owned, const py::iterable& records, const Indices& numbers,
                          const Run& run) {
  std::vector<Signal> signals;
  for (const py::handle s : records)
    signals.push_back({s.attr("lead").cast<Index>(), as_vector<Index>(s.attr("members")), 0,
                       s.attr("driver").cast<Driver>(), 0, 0});
  py::list out;
  for (const Index number : numbers) {
    const detail::SignalEffects found =
        released(run, [&](const Context& c) { return fine_map_signal(*owned.genome, signals, number, c); });
    Indices places;
    std::vector<double> pips;
    for (const auto& [place, pip] : found.pips) {
      places.push_back(place);
      pips.push_back(pip);
    }
    out.append(record_type("SignalEffects")(as_records(found.sets), as_array(places), as_array(pips),
                                            found.lead_slope, found.lead_error));
  }
  return out;
}

/// For tests and benchmarks: the slope's z of a lead alone, in each of its bins and in its region.
py::object lead_slopes(const Contiguous<double>& numbers) {
  detail::LeadTests tests;
  detail::unpack_record(span(numbers), tests);
  std::vector<double> bins;
  for (const detail::GroupScores& bin : tests.bins) bins.push_back(bin.scores.slope);
  return record_type("LeadSlopes")(tests.variants.empty() ? NAN : tests.variants[0].alone.scores.slope, bins,
                                   tests.region.scores.slope);
}

void bind_locus_policy(py::module_& m) {
  py::class_<LocusPolicy> policy(m, "LocusPolicy");
  policy.def(py::init<>());
  policy.def("__copy__", [](const LocusPolicy& self) { return self; });
#define TPCM_FIELD(name) policy.def_readwrite(#name, &LocusPolicy::name)
  TPCM_FIELD(chance_leads);
  TPCM_FIELD(least_score);
  TPCM_FIELD(chance_bins);
  TPCM_FIELD(reach);
  TPCM_FIELD(correlated);
  TPCM_FIELD(flank);
  TPCM_FIELD(linked);
  TPCM_FIELD(least_correlation);
  TPCM_FIELD(imputing_ridge);
  TPCM_FIELD(near_distance);
  TPCM_FIELD(tolerated_shortfall);
  TPCM_FIELD(screening_rows);
  TPCM_FIELD(max_candidates);
  TPCM_FIELD(covariate_terms);
  TPCM_FIELD(possible_causes);
  TPCM_FIELD(max_set);
#undef TPCM_FIELD
}

}  // namespace

void bind_locus(py::module_& m) {
  using Reason = detail::Unresolved::Reason;
  bind_locus_policy(m);
  py::native_enum<Reason>(m, "Reason", "enum.Enum")
      .value("not_distinct", Reason::not_distinct)
      .value("determined", Reason::determined)
      .value("too_weak", Reason::too_weak)
      .value("overlaps", Reason::overlaps)
      .finalize();
  define_record(m, "LevelTests", "statistics status signs weights drivers");
  define_record(m, "Region", "neg_log10_p size neighbours linkage");
  define_record(m, "Unresolved", "place reason neg_log10_p");
  define_record(m, "GenomeFindings", "levels slopes slope_errors lead_strength signals regions unresolved");
  define_record(m, "SignalEffects", "sets places pips lead_slope lead_error");
  define_record(m, "LeadSlopes", "alone bins region");
  m.def("lead_slopes", &lead_slopes);
  m.def("score_variants", [](const OwnedPanel& block, const Contiguous<Index>& samples,
                             const Contiguous<float>& residuals, const LocusPolicy& policy, const Run& run) {
    const detail::Dense scores =
        released(run, [&, panel = block.view(), rows = matrix(residuals)](const Context& c) {
          return detail::score_variants(panel, span(samples), rows, policy, c);
        });
    return ByColumn<double>({scores.rows(), scores.cols()}, scores.data());
  });

  py::class_<OwnedGenome>(m, "Genome")
      .def(py::init(&make_genome))
      .def("scan_weights", [](const OwnedGenome& owned) { return as_array(owned.genome->scan_weights()); })
      .def("choose_leads",
           [](const OwnedGenome& owned, Index contig, const Contiguous<Index>& active,
              const Strided<double>& scores, const Run& run) {
             return released(run, [&, z = matrix(scores)](const Context& c) {
               return choose_leads(*owned.genome, contig, span(active), z, c);
             });
           })
      .def("choose_bins",
           [](const OwnedGenome& owned, Index width, const Contiguous<double>& slopes) {
             return choose_bins(*owned.genome, width, span(slopes));
           })
      .def("test_leads",
           [](const OwnedGenome& owned, const Indices& leads, bool are_spot_checks, const Run& run) {
             py::list out;
             for (const auto& tests : released(run, [&](const Context& c) {
                    return test_leads(*owned.genome, leads, are_spot_checks, c);
                  }))
               out.append(as_array(packed(tests)));
             return out;
           })
      .def("test_bin",
           [](const OwnedGenome& owned, Index width, Index number, const Run& run) {
             return as_array(released(
                 run, [&](const Context& c) { return packed(test_bin(*owned.genome, width, number, c)); }));
           })
      .def("fine_map", &fine_map_signals)
      .def("summarise", &summarise_genome);
}

}  // namespace tpcm::bindings
