#include "convert.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm::bindings {
namespace {

void bind_enums(py::module_& m) {
  py::native_enum<OutcomeKind>(m, "OutcomeKind", "enum.Enum")
      .value("quantitative", OutcomeKind::quantitative)
      .value("two_classes", OutcomeKind::two_classes)
      .finalize();
  py::native_enum<Pooling>(m, "Pooling", "enum.Enum")
      .value("none", Pooling::none)
      .value("crossed", Pooling::crossed)
      .value("cyclic", Pooling::cyclic)
      .finalize();
  py::native_enum<Tail>(m, "Tail", "enum.Enum")
      .value("auto", Tail::automatic)
      .value("normal", Tail::normal)
      .value("saddlepoint", Tail::saddlepoint)
      .finalize();
  py::native_enum<Status>(m, "Status", "enum.Enum")
      .value("tested", Status::tested)
      .value("unused", Status::unused)
      .value("collinear", Status::collinear)
      .value("no_residual", Status::no_residual)
      .finalize();
}

void bind_policy(py::module_& m) {
  py::class_<CorrelationThreshold>(m, "CorrelationThreshold")
      .def_readonly("least", &CorrelationThreshold::least)
      .def_readonly("standard_errors", &CorrelationThreshold::standard_errors)
      .def("at", &CorrelationThreshold::at);
  py::class_<Policy> policy(m, "Policy");
  policy.def(py::init<>());
  policy.def("__copy__", [](const Policy& self) { return self; });
#define TPCM_FIELD(name) policy.def_readwrite(#name, &Policy::name)
  TPCM_FIELD(shared_share);
  TPCM_FIELD(max_shared);
  TPCM_FIELD(factor_share);
  TPCM_FIELD(max_shared_with_factors);
  TPCM_FIELD(reported_levels);
  TPCM_FIELD(reported_share);
  TPCM_FIELD(regress_on_tower);
  TPCM_FIELD(impute);
  TPCM_FIELD(regress_on_imputations);
  TPCM_FIELD(max_proxies);
  TPCM_FIELD(copy_proxies);
  TPCM_FIELD(close_proxy);
  TPCM_FIELD(tolerated_bias);
  TPCM_FIELD(effect_margin);
  TPCM_FIELD(function_turns);
  TPCM_FIELD(function_steps);
  TPCM_FIELD(y_waits);
  TPCM_FIELD(lopsided);
  TPCM_FIELD(uneven_score);
  TPCM_FIELD(size_score);
  TPCM_FIELD(lump_share);
  TPCM_FIELD(min_guarded);
  TPCM_FIELD(max_guarded);
  TPCM_FIELD(max_skipped_share);
  TPCM_FIELD(max_paired);
  TPCM_FIELD(max_screened);
  TPCM_FIELD(max_scale_proxies);
  TPCM_FIELD(scale_proxy);
  TPCM_FIELD(bend);
  TPCM_FIELD(hinge_quantile);
  TPCM_FIELD(code_share);
  TPCM_FIELD(spare_genotypes);
  TPCM_FIELD(sampled_rows);
  TPCM_FIELD(y_score);
  TPCM_FIELD(xi_score);
  TPCM_FIELD(xi_correlation);
  TPCM_FIELD(contender_share);
  TPCM_FIELD(chance_margin);
  TPCM_FIELD(max_candidates);
  TPCM_FIELD(rows_per_candidate);
  TPCM_FIELD(gross_leverage);
  TPCM_FIELD(rare_class);
  TPCM_FIELD(few_carriers);
  TPCM_FIELD(skew_tolerance);
  TPCM_FIELD(least_risk);
  TPCM_FIELD(least_risk_share);
  TPCM_FIELD(stratum_rows);
  TPCM_FIELD(few_jumps);
  TPCM_FIELD(check_squares);
  TPCM_FIELD(screening_errors);
  TPCM_FIELD(nearly_dependent);
#undef TPCM_FIELD
}

void bind_records(py::module_& m) {
  py::class_<OwnedVariables>(m, "Variables")
      .def(py::init<Strided<double>, Contiguous<Index>, Contiguous<double>>(), py::arg("values"),
           py::arg("ids"), py::arg("imputed"));
  py::class_<OwnedConditioning>(m, "Conditioning")
      .def(py::init<Strided<double>, OwnedVariables, Contiguous<double>>(), py::arg("covariates"),
           py::arg("inputs"), py::arg("strength"));
  py::class_<TestOptions>(m, "TestOptions")
      .def(py::init<bool, Pooling, Tail, Policy>(), py::arg("adjust"), py::arg("pooling"), py::arg("tail"),
           py::arg("policy"));
  py::class_<Hypothesis>(m, "Hypothesis")
      .def(py::init<Indices, Indices, bool>(), py::arg("group"), py::arg("used"),
           py::arg("xi_has_units_of_x") = false);
}

TestStep make_step(const Contiguous<double>& y, OutcomeKind kind, const Contiguous<Index>& row_groups,
                   const OwnedConditioning& given, const TestOptions& options, const Run& run) {
  const Response response{span(y), kind, span(row_groups)};
  const Conditioning view = given.view();
  return released(run, [&](const Context& c) { return TestStep(response, view, options, c); });
}

}  // namespace

py::list as_records(py::handle record, const std::vector<TestResult>& results) {
  py::list out;
  for (const TestResult& t : results) {
    out.append(record(t.statistic, t.estimate, t.standard_error, t.xi_variance, t.saddlepoint, t.rows,
                      t.gappiest_proxy, t.slope_error, t.linear_leftover, t.status));
  }
  return out;
}

void bind_statistics(py::module_& m) {
  bind_enums(m);
  bind_policy(m);
  bind_records(m);
  const py::handle result = define_record(m, "TestResult",
                                          "statistic estimate standard_error xi_variance saddlepoint rows "
                                          "gappiest_proxy slope_error linear_leftover status");
  const py::handle guarded = define_record(m, "Guarded", "determined skipped_rows");
  const py::handle exceedances = define_record(m, "Exceedances", "count draws");

  const auto run_step = [result](const TestStep& step, const OwnedVariables& block,
                                 const std::vector<Hypothesis>& hypotheses, const Strided<double>& means,
                                 const Strided<double>& xi, const Run& run) {
    const Variables view = block.view();
    const Scores scores{matrix(means), matrix(xi)};
    return as_records(result,
                      released(run, [&](const Context& c) { return step.run(view, hypotheses, scores, c); }));
  };
  py::class_<TestStep>(m, "TestStep")
      .def(py::init(&make_step))
      .def("run", run_step)
      .def("unadjusted_factors", &TestStep::unadjusted_factors);
  m.def("guard", [guarded](const OwnedVariables& block, const Strided<double>& covariates,
                           const std::vector<Hypothesis>& hypotheses, const Policy& policy, const Run& run) {
    const Variables view = block.view();
    const Matrix<const double> given = matrix(covariates);
    py::list out;
    for (const Guarded& g :
         released(run, [&](const Context& c) { return guard(view, given, hypotheses, policy, c); })) {
      out.append(guarded(g.determined, g.skipped_rows));
    }
    return out;
  });
  m.def("resample_losses", [exceedances](const Strided<double>& changes, const Strided<double>& masses,
                                         Index draws, Index stop_at, std::uint64_t seed, const Run& run) {
    const LossTable table{matrix(changes), matrix(masses)};
    const Exceedances found =
        released(run, [&](const Context& c) { return resample_losses(table, draws, stop_at, seed, c); });
    return exceedances(found.count, found.draws);
  });
  m.def("loss_statistic",
        [](const Strided<double>& changes, const Strided<double>& masses, Tail tail, const Run& run) {
          const LossTable table{matrix(changes), matrix(masses)};
          return released(run, [&](const Context& c) { return loss_statistic(table, tail, c); });
        });
}

}  // namespace tpcm::bindings
