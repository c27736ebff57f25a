#include "genome.hpp"
#include "genotypes/kinship.hpp"
#include "screen/background.hpp"
#include "screen/families.hpp"
#include "screen/heterozygosity.hpp"
#include "screen/marginal.hpp"
#include "screen/screened_lasso.hpp"
#include "screen/subsets.hpp"
#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"

namespace tpcm::bindings {
namespace {

using detail::ScreenPolicy;

template <class T>
Contiguous<T> copy_to_array(const std::vector<T>& values) {
  return Contiguous<T>(detail::length(values), values.data());
}

detail::Dense copy_to_dense(const Strided<double>& array) {
  const Matrix<const double> from = matrix(array);
  detail::Dense out(from.rows, from.cols);
  for (Index j = 0; j < from.cols; ++j) {
    for (Index i = 0; i < from.rows; ++i) out.data()[j * from.rows + i] = from(i, j);
  }
  return out;
}

/// For the tests of stats/cholesky.hpp.
py::array dense_algebra(const std::string& operation, const Strided<double>& left,
                        const Strided<double>& right, const Run& run) {
  detail::Dense a = copy_to_dense(left), b = copy_to_dense(right);
  return move_to_array(released(run, [&](const Context& context) {
    if (operation == "product") return detail::product(a, b, context);
    if (operation == "cross_product") return detail::cross_product(a, b, context);
    if (operation == "gram_matrix") return detail::gram_matrix(a, context);
    const detail::Cholesky factor(std::move(a), context);
    if (operation == "solve_lower") return factor.solve_lower(std::move(b));
    if (operation == "solve") return factor.solve(std::move(b));
    if (operation == "inverse_lower") return factor.inverse_lower();
    if (operation == "inverse") return factor.inverse();
    detail::require(operation == "log_determinant", "there is no operation called ", operation);
    detail::Dense value(1, 1);
    *value.data() = factor.log_determinant();
    return value;
  }));
}

/// All variants of a block, in an array that is not copied if it has the right layout.
detail::Stored view_stored_block(const detail::Panel& block, py::array& rows) {
  detail::Stored stored;
  if (block.has_dosages) {
    const Contiguous<std::uint16_t> dosages(rows);
    stored.dosages = matrix(dosages);
    detail::require_shape(stored.dosages, block.size(), block.n_samples, "the dosages");
    rows = dosages;
  } else {
    const Contiguous<std::uint8_t> calls(rows);
    stored.calls = {matrix(calls), block.n_samples};
    detail::require_shape(stored.calls.bytes, block.size(), detail::ceil_div(block.n_samples, 4),
                          "the calls");
    rows = calls;
  }
  return stored;
}

/// (tests, the fields of MarginalTest).
Contiguous<double> marginal_table(const std::vector<detail::MarginalTest>& tests) {
  Contiguous<double> table({detail::length(tests), Index{4}});
  double* to = table.mutable_data();
  for (const detail::MarginalTest& test : tests) {
    for (const double value : {test.beta, test.standard_error, test.neg_log10_p, test.n_cases}) *to++ = value;
  }
  return table;
}

template <class T>
std::vector<T> unpickled_vector(const py::tuple& state, int k) {
  const Contiguous<T> array(py::object{state[k]});
  return {array.data(), array.data() + array.size()};
}

void bind_least_squares_scan(py::module_& m) {
  using Scan = detail::LeastSquaresScan;
  const auto prepare = [](const OwnedCohort& cohort, const Strided<double>& y, Index n_samples) {
    return detail::prepare_least_squares(cohort.view(), matrix(y), n_samples);
  };
  const auto test = [](const Scan& scan, const OwnedPanel& panel, py::array rows,
                       const Contiguous<Index>& seen, const Run& run) {
    const detail::Panel block = panel.view();
    const detail::Stored stored = view_stored_block(block, rows);
    return marginal_table(released(
        run, [&](const Context& c) { return detail::test_marginally(scan, block, stored, span(seen), c); }));
  };
  const auto save = [](const Scan& scan) -> py::tuple {
    return py::make_tuple(scan.rows, scan.n_covariates, copy_to_array(scan.columns),
                          copy_to_array(scan.weights), copy_to_array(scan.units));
  };
  const auto load = [](const py::tuple& state) {
    return Scan{state[0].cast<Index>(), state[1].cast<Index>(), unpickled_vector<double>(state, 2),
                unpickled_vector<float>(state, 3), unpickled_vector<double>(state, 4)};
  };
  py::class_<Scan>(m, "LeastSquaresScan")
      .def(py::init(prepare))
      .def("test", test)
      .def(py::pickle(save, load));
}

void bind_logistic_scan(py::module_& m) {
  using Scan = detail::LogisticScan;
  const auto prepare = [](const OwnedCohort& owner, Index n_samples, const Run& run) {
    const detail::Cohort cohort = owner.view();
    return released(run,
                    [&](const Context& c) { return detail::prepare_logistic(cohort, n_samples, {}, c); });
  };
  const auto test = [](const Scan& scan, const OwnedPanel& panel, py::array rows, const Run& run) {
    const detail::Panel block = panel.view();
    const detail::Stored stored = view_stored_block(block, rows);
    return marginal_table(released(run, [&](const Context& c) {
      return detail::test_marginally(scan, block, stored, ScreenPolicy{}, c);
    }));
  };
  const auto save = [](const Scan& scan) -> py::tuple {
    return py::make_tuple(copy_to_array(scan.samples), copy_to_array(scan.stratum_sizes),
                          copy_to_array(scan.stratum_risks), copy_to_array(scan.cases),
                          copy_to_array(scan.variances), copy_to_array(scan.weights));
  };
  const auto load = [](const py::tuple& state) {
    return Scan{unpickled_vector<Index>(state, 0),  unpickled_vector<Index>(state, 1),
                unpickled_vector<double>(state, 2), unpickled_vector<Index>(state, 3),
                unpickled_vector<float>(state, 4),  unpickled_vector<float>(state, 5)};
  };
  py::class_<Scan>(m, "LogisticScan").def(py::init(prepare)).def("test", test).def(py::pickle(save, load));
  m.def("fit_risks", [](const OwnedCohort& owner, const Run& run) {
    const detail::Cohort cohort = owner.view();
    const detail::Vector risks =
        released(run, [&](const Context& c) { return detail::fit_risks(cohort, {}, c); });
    return Contiguous<double>(risks.size(), risks.data());
  });
}

/// Keeps alive what a ScreenedLasso points into.
struct OwnedScreenedLasso {
  py::object panel;
  Strided<double> basis;
  detail::ScreenedLasso lasso;
};

void bind_screened_lasso(py::module_& m) {
  const auto start = [](const py::object& owner, const Contiguous<Index>& samples,
                        const Contiguous<double>& y, const Strided<double>& basis, const ScreenPolicy& policy,
                        const Run& run) {
    const detail::Panel panel = owner.cast<const OwnedPanel&>().view();
    const Matrix<const double> covariates = matrix(basis);
    detail::ScreenedLasso lasso = released(run, [&](const Context& c) {
      return detail::ScreenedLasso(panel, span(samples), span(y), covariates, policy, c);
    });
    return OwnedScreenedLasso{owner, basis, std::move(lasso)};
  };
  const py::handle record = define_record(m, "GenomeLasso", "places beta marginal scans converged");
  py::class_<OwnedScreenedLasso>(m, "ScreenedLasso")
      .def(py::init(start))
      .def("weights", [](const OwnedScreenedLasso& self) { return copy_to_array(self.lasso.weights()); })
      .def("refit",
           [](OwnedScreenedLasso& self, const Contiguous<double>& scores, const Run& run) {
             return released(run, [&](const Context& c) { return self.lasso.refit(span(scores), c); });
           })
      .def("result", [record](const OwnedScreenedLasso& self, const Run& run) {
        const detail::GenomeLasso fit = released(run, [&](const Context& c) { return self.lasso.result(c); });
        return record(copy_to_array(fit.places), copy_to_array(fit.beta), copy_to_array(fit.marginal),
                      fit.scans, fit.converged);
      });
}

void bind_background_fit(py::module_& m) {
  const py::handle markers = define_record(m, "PolygenicMarkers", "places xx");
  m.def("find_markers", [markers](const OwnedPanel& variants, const Contiguous<Index>& contigs, Index reach,
                                  const OwnedCohort& samples, const ScreenPolicy& policy, const Run& run) {
    const detail::Panel panel = variants.view();
    const detail::Cohort cohort = samples.view();
    detail::PolygenicMarkers found = released(run, [&](const Context& c) {
      return detail::find_markers(panel, span(contigs), reach, cohort, policy, c);
    });
    return markers(copy_to_array(found.places), move_to_array(std::move(found.xx)));
  });
  const py::handle record = define_record(m, "BackgroundFit", "places n_clear beta inverse heritability");
  m.def("fit_background", [record](const OwnedPanel& variants, const OwnedCohort& samples,
                                   const Contiguous<Index>& candidates,
                                   const Contiguous<Index>& marker_places, const Strided<double>& marker_xx,
                                   const ScreenPolicy& policy, const Run& run) {
    const detail::Panel panel = variants.view();
    const detail::Cohort cohort = samples.view();
    const Matrix<const double> xx = matrix(marker_xx);
    detail::BackgroundFit fit = released(run, [&](const Context& c) {
      return detail::fit_background(panel, cohort, span(candidates), span(marker_places), xx, policy, c);
    });
    return record(copy_to_array(fit.places), fit.n_clear,
                  Contiguous<double>(fit.beta.size(), fit.beta.data()), move_to_array(std::move(fit.inverse)),
                  fit.heritability);
  });
}

void bind_family_search(py::module_& m) {
  m.attr("KINSHIP_LOOKS") = py::make_tuple(detail::kFirstKinshipLook, detail::kSecondKinshipLook);
  m.def("evenly_spread",
        [](Index count, Index most) { return copy_to_array(detail::evenly_spread(count, most)); });
  const py::handle record = define_record(
      m, "FamilySearch",
      "was_possible is_crowded least_kinship twins first_degree more_distant labels homes pairs");
  m.def("find_families", [record](const Contiguous<std::uint8_t>& bytes, Index n_samples,
                                  const Contiguous<Index>& samples, const Contiguous<Index>& first,
                                  const Contiguous<Index>& second, bool is_one_chromosome, const Run& run) {
    const Packed calls{matrix(bytes), n_samples};
    const detail::FamilySearch found = released(run, [&](const Context& c) {
      return detail::find_families(calls, span(samples), {span(first), span(second)}, is_one_chromosome, {},
                                   c);
    });
    py::list pairs;
    for (const Relatives& pair : found.pairs)
      pairs.append(py::make_tuple(pair.first, pair.second, pair.kinship));
    return record(found.was_possible, found.is_crowded, found.least_kinship, found.twins, found.first_degree,
                  found.more_distant, copy_to_array(found.labels), copy_to_array(found.homes), pairs);
  });
  m.def("heterozygosity",
        [](const Contiguous<std::uint8_t>& bytes, Index n_samples, const Contiguous<Index>& samples,
           const Contiguous<std::uint8_t>& is_second_half, const Run& run) {
          const Packed calls{matrix(bytes), n_samples};
          const detail::Heterozygosity found = released(run, [&](const Context& c) {
            return detail::heterozygosity(calls, span(samples), span(is_second_half), c);
          });
          return py::make_tuple(copy_to_array(found.shares), found.agreement);
        });
}

/// The parts that only tests call by themselves.
void bind_screen_parts(py::module_& m) {
  m.def("dense_algebra", &dense_algebra);
  m.def("neg_log10_student", &detail::neg_log10_student);
  m.def("row_runs",
        [](const OwnedPanel& owner, const Contiguous<Index>& samples, Index bytes, const Run& run) {
          const detail::Panel panel = owner.view();
          const detail::Stored stored = panel.read(detail::consecutive(0, panel.size()));
          return copy_to_array(released(run, [&](const Context& c) {
            return detail::row_runs(panel, stored, panel.size(), span(samples), bytes, c);
          }));
        });
}

}  // namespace

void bind_screen(py::module_& m) {
  py::class_<ScreenPolicy>(m, "ScreenPolicy")
      .def(py::init<>())
      .def_readwrite("least_score", &ScreenPolicy::least_score)
      .def_readwrite("max_active", &ScreenPolicy::max_active)
      .def_readwrite("rows_per_active", &ScreenPolicy::rows_per_active)
      .def_readwrite("added_per_scan", &ScreenPolicy::added_per_scan)
      .def_readwrite("markers", &ScreenPolicy::markers)
      .def_readwrite("gram_bytes", &ScreenPolicy::gram_bytes)
      .def_readwrite("held_blocks", &ScreenPolicy::held_blocks);
  m.attr("screen_policy") = ScreenPolicy{};
  bind_least_squares_scan(m);
  bind_logistic_scan(m);
  bind_screened_lasso(m);
  bind_background_fit(m);
  bind_family_search(m);
  bind_screen_parts(m);
}

}  // namespace tpcm::bindings
