#include "tpcm/omnibus.hpp"

#include "gaussian/held_out.hpp"
#include "omnibus/contrasts.hpp"
#include "omnibus/weights.hpp"
#include "signals.hpp"
#include "tpcm/gaussian.hpp"

namespace tpcm::bindings {
namespace {

/// Keeps alive the arrays that a Contrast points into.
struct OwnedContrast {
  Contiguous<double> y;
  OutcomeKind kind;
  Contiguous<Index> row_groups, rows;
  bool regresses_on_tower;
  Contiguous<double> marginal_residual, weights;
};

std::vector<double> by_columns(py::handle matrix) { return as_vector<double>(matrix.attr("T")); }

/// Python's gives a pair of means and xi for each contrast.
std::vector<Towers> call_towers(const py::object& towers, const std::vector<Indices>& sets) {
  const py::gil_scoped_acquire gil;
  std::vector<Towers> found;
  for (const py::handle pair : towers(sets))
    found.push_back({by_columns(pair[py::int_(0)]), by_columns(pair[py::int_(1)])});
  return found;
}

/// From a dict of some of its fields.
VariableLaw read_law(py::handle fields) {
  const auto read = [&](const char* name) {
    return fields.contains(name) ? as_vector<double>(fields[name]) : std::vector<double>{};
  };
  return {read("mean"),   read("sd"),     read("knot_latent"), read("knot_values"),
          read("values"), read("masses"), read("draws")};
}

/// Python's takes pairs of a group and its wanted variables. It gives pairs of rows and their laws.
std::vector<LawsOnRows> call_law(const py::object& law, const std::vector<Query>& queries) {
  const py::gil_scoped_acquire gil;
  py::list asked;
  for (const Query& query : queries)
    asked.append(py::make_tuple(as_array(query.hidden), as_array(query.wanted)));
  std::vector<LawsOnRows> parts;
  for (const py::handle pair : law(asked)) {
    parts.push_back({as_vector<Index>(pair[py::int_(0)]), {}});
    for (const py::handle fields : pair[py::int_(1)]) parts.back().laws.push_back(read_law(fields));
  }
  return parts;
}

py::object run_omnibus(const std::vector<OwnedContrast>& contrasts, const OwnedConditioning& given,
                       std::vector<Indices> groups, const std::map<Index, Contiguous<Index>>& factors,
                       const Indices& restated, const py::object& towers, Index folds, const py::object& law,
                       const OmnibusOptions& options, const Run& run) {
  std::vector<Contrast> views;
  for (const OwnedContrast& c : contrasts)
    views.push_back({{span(c.y), c.kind, span(c.row_groups), span(c.weights)},
                     span(c.rows),
                     c.regresses_on_tower,
                     span(c.marginal_residual)});
  Predictors x{given.inputs.view(), matrix(given.covariates), std::move(groups)};
  x.restated = restated;
  for (const auto& [variable, codes] : factors) x.factors.push_back({variable, span(codes)});
  Regressor regressor{{}, span(given.strength), folds};
  LawOfX law_of_x;
  if (!towers.is_none())
    regressor.towers = [&](const std::vector<Indices>& sets) { return call_towers(towers, sets); };
  if (!law.is_none()) law_of_x = [&](const std::vector<Query>& queries) { return call_law(law, queries); };
  const OmnibusResult result =
      released(run, [&](const Context& c) { return omnibus(views, x, regressor, law_of_x, options, c); });

  std::vector<TestResult> slopes;
  for (const UnitTest& unit : result.units) slopes.push_back(unit.slope);
  py::list units;
  const py::object record = record_type("UnitTest");
  for (const UnitTest& u : result.units)
    units.append(record(u.neg_log10_p, u.driver, u.column, u.contrast, u.leftover, u.learned,
                        py::make_tuple(u.gain.estimate, u.gain.low, u.gain.high),
                        py::make_tuple(u.shape.at, u.shape.effect, u.shape.standard_error)));
  py::dict withheld;
  for (const WithheldSignal& each : result.withheld) withheld[py::int_(each.signal)] = each.reason;
  return record_type("OmnibusResult")(units, as_records(record_type("TestResult"), slopes),
                                      as_records(result.nested), result.unadjusted_factors,
                                      as_records(result.signals), as_records(result.credible_sets), withheld);
}

/// Each entry of `tests` has one hypothesis's TestResult in each contrast.
py::list join_learned_tests(const py::iterable& tests, const Indices& rows,
                            const std::vector<double>& variances, bool has_independent_rows) {
  std::vector<detail::ContrastSize> sizes;
  for (std::size_t c = 0; c < rows.size(); ++c) sizes.push_back({rows[c], variances.at(c)});
  std::vector<TestResult> joined;
  for (const py::handle of_hypothesis : tests) {
    std::vector<TestResult> parts;
    for (const py::handle t : of_hypothesis) {
      const auto number = [&](const char* name) { return t.attr(name).cast<double>(); };
      const GroupTest test{number("statistic"),
                           number("estimate"),
                           number("standard_error"),
                           number("xi_variance"),
                           t.attr("status").cast<Status>(),
                           t.attr("saddlepoint").cast<bool>()};
      parts.push_back({test, t.attr("rows").cast<Index>(), t.attr("gappiest_proxy").cast<Index>(),
                       number("slope_error"), number("linear_leftover")});
    }
    joined.push_back(detail::join_learned(parts, sizes, has_independent_rows));
  }
  return as_records(record_type("TestResult"), joined);
}

/// For pairs of a group and its wanted columns, on some rows: the residuals, and the share of each that is
/// left in sample. Then their root mean squares over all rows.
py::tuple held_out_residuals(const LeaveOneOutNormal& law, Index all_rows, const Contiguous<Index>& rows,
                             const std::vector<std::pair<Indices, Indices>>& queries, const Run& run) {
  Index columns = 0;
  for (const auto& query : queries) columns += detail::length(query.second);
  ByColumn<double> residuals({rows.size(), columns}), in_sample({rows.size(), columns});
  Contiguous<double> sizes(columns);
  const Span<const Index> taken = span(rows);
  const Matrix<double> out = writable(residuals), shares = writable(in_sample);
  released(run, [&, roots = writable_span(sizes)](const Context& context) {
    detail::require_indices(taken, all_rows, "the rows");
    detail::held_out_on_rows(law, all_rows, taken, queries, out, shares, roots, context);
  });
  return py::make_tuple(residuals, in_sample, sizes);
}

py::array law_means(const py::dict& fields, Index rows) {
  return as_array(detail::expectations(read_law(fields), rows, {}).value);
}

/// For units with one test of each kind, of which all pairs are related or none.
std::vector<detail::EffectWeights> weights_of_effects(const std::vector<detail::EffectWeights>& z,
                                                      bool are_related) {
  std::vector<detail::EffectScores> scores(z.size());
  for (std::size_t unit = 0; unit < z.size(); ++unit) {
    for (int e = 0; e < detail::kEffects; ++e) scores[unit][e] = {z[unit][e]};
  }
  const auto relations = [&](const Indices& units) -> detail::Dense {
    return detail::Dense::Constant(detail::length(units), detail::length(units), are_related);
  };
  return detail::learn_weights(scores, relations, {});
}

}  // namespace

void bind_omnibus(py::module_& m) {
  py::class_<OwnedContrast>(m, "Contrast")
      .def(py::init<Contiguous<double>, OutcomeKind, Contiguous<Index>, Contiguous<Index>, bool,
                    Contiguous<double>, Contiguous<double>>());
  py::class_<OmnibusOptions>(m, "OmnibusOptions")
      .def(py::init([](double alpha, Correction correction, Tail tail, const Policy& test) {
        return OmnibusOptions{alpha, correction, tail, test};
      }));
  define_record(m, "UnitTest", "neg_log10_p driver column contrast leftover learned gain shape");
  define_record(m, "OmnibusResult", "units slopes nested unadjusted_factors signals credible_sets withheld");
  m.def("omnibus", &run_omnibus);
  m.def("law_means", &law_means);
  m.def("omnibus_test_policy", &omnibus_test_policy);
  m.def("learned_scale", &learned_scale);
  m.def("join_learned", &join_learned_tests);
  m.def("learn_weights", &weights_of_effects);

  m.def("choose_shrinkage", [](const Strided<double>& z, const Run& run) {
    return released(run, [view = matrix(z)](const Context& c) { return choose_shrinkage(view, c); });
  });
  py::class_<LeaveOneOutNormal>(m, "LeaveOneOutNormal")
      .def(py::init([](const Strided<double>& z, double shrinkage, const Run& run) {
        return released(
            run, [&, view = matrix(z)](const Context& c) { return LeaveOneOutNormal(view, shrinkage, c); });
      }))
      .def("residuals", &held_out_residuals);
}

}  // namespace tpcm::bindings
