#include "signals.hpp"

#include "finemap/single_effects.hpp"
#include "signals/directions.hpp"

namespace tpcm::bindings {
namespace {

std::vector<NestedTests> read_nested(const py::iterable& records) {
  std::vector<NestedTests> nested;
  for (const py::handle record : records) {
    nested.push_back({record.attr("lead").cast<Index>(),
                      record.attr("members").cast<Indices>(),
                      {},
                      record.attr("is_clear").cast<bool>(),
                      record.attr("is_fallback").cast<bool>()});
    for (const py::handle set : record.attr("sets")) {
      nested.back().sets.push_back({set.attr("size").cast<Index>(), set.attr("neg_log10_p").cast<double>(),
                                    set.attr("driver").cast<Driver>(),
                                    set.attr("narrowing_level").cast<double>()});
    }
  }
  return nested;
}

}  // namespace

py::object record_type(const char* name) { return py::module_::import("tpcm._core").attr(name); }

py::list as_records(const std::vector<Signal>& signals) {
  const py::object record = record_type("Signal");
  py::list out;
  for (const Signal& s : signals)
    out.append(
        record(s.lead, as_array(s.members), s.neg_log10_p, s.driver, s.distinct_neg_log10_p, s.adjusted_p));
  return out;
}

py::list as_records(const std::vector<NestedTests>& nested) {
  const py::object record = record_type("NestedTests"), set_record = record_type("SetTest");
  py::list out;
  for (const NestedTests& each : nested) {
    py::list sets;
    for (const SetTest& set : each.sets)
      sets.append(set_record(set.size, set.neg_log10_p, set.driver, set.narrowing_level));
    out.append(record(each.lead, each.members, sets, each.is_clear, each.is_fallback));
  }
  return out;
}

py::list as_records(const std::vector<CredibleSet>& sets) {
  py::list out;
  for (const CredibleSet& s : sets)
    out.append(record_type("CredibleSet")(s.signal, as_array(s.members), as_array(s.pips),
                                          as_array(s.log_bayes_factors)));
  return out;
}

void bind_signals(py::module_& m) {
  py::native_enum<Driver>(m, "Driver", "enum.Enum")
      .value("none", Driver::none)
      .value("slope", Driver::slope)
      .value("bend", Driver::bend)
      .value("learned", Driver::learned)
      .value("burden", Driver::burden)
      .value("variance_component", Driver::variance_component)
      .value("interaction", Driver::interaction)
      .finalize();
  py::native_enum<Correction>(m, "Correction", "enum.Enum")
      .value("bh", Correction::bh)
      .value("by", Correction::by)
      .value("holm", Correction::holm)
      .value("bonferroni", Correction::bonferroni)
      .finalize();
  py::native_enum<Withheld>(m, "Withheld", "enum.Enum")
      .value("diffuse", Withheld::diffuse)
      .value("not_linear", Withheld::not_linear)
      .value("many_classes", Withheld::many_classes)
      .value("many_levels", Withheld::many_levels)
      .finalize();
  define_record(m, "CredibleSet", "signal members pips log_bayes_factors");
  // For tests: each effect's posterior, with one feature for each variable.
  m.def("single_effects", [](const Contiguous<double>& gram, const Contiguous<double>& with_y,
                             double y_squares, double freedom, Index count) {
    using detail::Vector;
    const Index p = with_y.size();
    detail::require_shape(matrix(gram), p, p, "the Gram matrix");
    const detail::FeatureProducts sums{Eigen::Map<const detail::Dense>(gram.data(), p, p),
                                       Eigen::Map<const Vector>(with_y.data(), p),
                                       y_squares,
                                       freedom,
                                       Vector::Ones(p),
                                       0};
    py::list out;
    for (const detail::SingleEffect& effect : detail::fit_single_effects(sums, count, {}, {}))
      out.append(Contiguous<double>(p, effect.posterior.data()));
    return out;
  });
  define_record(m, "SetTest", "size neg_log10_p driver narrowing_level");
  define_record(m, "NestedTests", "lead members sets is_clear is_fallback");
  define_record(m, "Signal", "lead members neg_log10_p driver distinct_neg_log10_p adjusted_p");
  m.def("adjust_pvalues", [](const Contiguous<double>& pvalues, Correction correction) {
    return as_array(adjust_pvalues(span(pvalues), pvalues.size(), correction));
  });
  m.def("combine_directions", [](const std::vector<double>& z, const std::vector<double>& weights) {
    detail::DirectionTests tests;
    for (std::size_t k = 0; k < z.size(); ++k) tests.push_back({Driver::none, z[k], weights.at(k)});
    const detail::Evidence evidence = tests.combine();
    return std::pair(evidence.neg_log10_p, evidence.test);
  });
  m.def("select_signals",
        [](const py::iterable& nested, Index variables, double alpha, Correction correction) {
          return as_records(select_signals(read_nested(nested), variables, alpha, correction));
        });
}

}  // namespace tpcm::bindings
