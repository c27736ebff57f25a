#include "tpcm/statistics.hpp"

#include "convert.hpp"

namespace tpcm::bindings {
namespace {

Tail tail_named(const std::string& name) {
  return name == "normal" ? Tail::normal : name == "saddlepoint" ? Tail::saddlepoint : Tail::automatic;
}

}  // namespace

void bind_statistics(py::module_& m) {
  py::class_<ResidualTest>(m, "ResidualTest")
      .def(py::init(
          [](const Contiguous<double>& y, const Strided<double>& shared, Index covariates, const Run& run) {
            return released(run, [&, x = matrix(shared)](const Context& c) {
              return ResidualTest(span(y), x, covariates, c);
            });
          }))
      .def("run", [](const ResidualTest& test, const Strided<double>& means, const Strided<double>& xi,
                     std::vector<std::pair<Indices, Indices>> pairs, const Strided<double>& pool,
                     const std::string& adjust, const std::string& tail, const Run& run) {
        std::vector<GroupDesign> designs;
        for (auto& [own, candidates] : pairs) designs.push_back({std::move(own), std::move(candidates)});
        const Adjust level = adjust == "none"           ? Adjust::none
                             : adjust == "shared"       ? Adjust::shared
                             : adjust == "cross_fitted" ? Adjust::cross_fitted
                                                        : Adjust::full;
        const auto tests =
            released(run, [&, a = matrix(means), b = matrix(xi), x = matrix(pool)](const Context& c) {
              return test.run(a, b, designs, x, level, tail_named(tail), c);
            });
        Contiguous<double> out({Index{5}, static_cast<Index>(tests.size())});
        const Matrix<double> to = writable(out);
        for (Index g = 0; g < to.cols; ++g) {
          const GroupTest& t = tests[g];
          const double fields[] = {t.statistic, t.estimate, t.standard_error, t.xi_variance,
                                   static_cast<double>(t.status)};
          for (Index f = 0; f < to.rows; ++f) to(f, g) = fields[f];
        }
        return out;
      });
  m.def("correlations", [](const Strided<double>& x, const Contiguous<Index>& columns, const Run& run) {
    const Matrix<const double> view = matrix(x);
    ByColumn<double> out({view.cols, static_cast<Index>(columns.size())});
    released(run, [&, to = writable(out)](const Context& c) { correlations(view, span(columns), to, c); });
    return out;
  });
  m.def("resample_losses", [](const Strided<double>& changes, const Strided<double>& masses, Index draws,
                              Index stop_at, std::uint64_t seed, const Run& run) {
    const LossTable table{matrix(changes), matrix(masses)};
    const auto found =
        released(run, [&](const Context& c) { return resample_losses(table, draws, stop_at, seed, c); });
    return py::make_tuple(found.count, found.draws);
  });
  m.def("loss_statistic", [](const Strided<double>& changes, const Strided<double>& masses,
                             const std::string& tail, const Run& run) {
    const LossTable table{matrix(changes), matrix(masses)};
    return released(run, [&](const Context& c) { return loss_statistic(table, tail_named(tail), c); });
  });
}

}  // namespace tpcm::bindings
