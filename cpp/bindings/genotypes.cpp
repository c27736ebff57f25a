#include "tpcm/genotypes.hpp"

#include "convert.hpp"
#include "tpcm/scan.hpp"

namespace tpcm::bindings {
namespace {

using Bytes = Contiguous<std::uint8_t>;
using Doubles = Contiguous<double>;

/// Keeps alive the arrays that a Standardised points into.
struct OwnedStandardised {
  Bytes bytes;
  Index samples;
  Doubles centre, scale;

  Standardised view() const { return {{matrix(bytes), samples}, span(centre), span(scale)}; }
};

struct LassoFit {
  Doubles beta, residual;
  bool converged;
};

Doubles scores_of(const OwnedStandardised& owner, const Contiguous<float>& weights, const Run& run) {
  const Standardised x = owner.view();
  const Matrix<const float> w = matrix(weights);
  Doubles out({x.genotypes.bytes.rows, w.rows});
  released(run, [&, to = writable(out)](const Context& c) { scores(x, w, to, c); });
  return out;
}

Doubles predictor_of(const OwnedStandardised& owner, const Doubles& beta, const Run& run) {
  const Standardised x = owner.view();
  Doubles out(owner.samples);
  released(run, [&, to = writable_span(out)](const Context& c) { linear_predictor(x, span(beta), to, c); });
  return out;
}

LassoFit lasso_of(const OwnedStandardised& owner, const Strided<double>& covariates, const Doubles& y,
                  double penalty, const Doubles& start, const Run& run) {
  const Standardised x = owner.view();
  const Matrix<const double> basis = matrix(covariates);
  LassoFit fit{Doubles(start.size(), start.data()), Doubles(y.size(), y.data()), false};
  const Span<double> beta = writable_span(fit.beta), residual = writable_span(fit.residual);
  released(run, [&](const Context& c) { fit.converged = lasso(x, basis, penalty, beta, residual, c); });
  return fit;
}

void bind_scans(py::module_& m) {
  m.def("table_scores",
        [](const Bytes& bytes, const Doubles& table, const Contiguous<float>& weights, const Run& run) {
          const Packed g{matrix(bytes), weights.size()};
          const Matrix<const double> values = matrix(table);
          Doubles out(g.bytes.rows);
          released(run, [&, to = writable_span(out)](const Context& c) {
            table_scores(g, values, span(weights), to, c);
          });
          return out;
        });
  m.def("missing_products", [](const Bytes& bytes, const Doubles& columns, const Run& run) {
    const Matrix<const double> u = matrix(columns);
    const Packed g{matrix(bytes), u.rows};
    Doubles out({g.bytes.rows, u.cols * u.cols});
    released(run, [&, to = writable(out)](const Context& c) { missing_products(g, u, to, c); });
    return out;
  });
  m.def("class_scores",
        [](const Doubles& counts, const Doubles& weights, const Doubles& risks, const Doubles& sums) {
          Doubles out(sums.size());
          class_scores(matrix(counts), matrix(weights), span(risks), span(sums), writable_span(out));
          return out;
        });
  const py::handle relatives = define_record(m, "Relatives", "first second kinship");
  m.def("find_relatives", [relatives](const Bytes& bytes, Index n, const Contiguous<Index>& samples,
                                      const std::array<double, 3>& bounds, const Run& run) {
    const LeastKinship least{bounds[0], bounds[1], bounds[2]};
    const Packed g{matrix(bytes), n};
    const auto pairs =
        released(run, [&](const Context& c) { return find_relatives(g, span(samples), least, c); });
    Contiguous<Index> first(static_cast<Index>(pairs.size())), second(first.size());
    Doubles kinship(first.size());
    for (Index k = 0; k < first.size(); ++k) {
      first.mutable_data()[k] = pairs[k].first;
      second.mutable_data()[k] = pairs[k].second;
      kinship.mutable_data()[k] = pairs[k].kinship;
    }
    return relatives(first, second, kinship);
  });
}

}  // namespace

void bind_genotypes(py::module_& m) {
  bind_scans(m);
  m.def("unpack", [](const Bytes& bytes, Index n, const Contiguous<Index>& samples, const Run& run) {
    const Packed g{matrix(bytes), n};
    ByColumn<std::int8_t> out({static_cast<Index>(samples.size()), g.bytes.rows});
    released(run, [&, to = writable(out)](const Context& c) { unpack(g, span(samples), to, c); });
    return out;
  });
  m.def("subset", [](const Bytes& bytes, Index n, const Contiguous<Index>& samples, const Run& run) {
    const Packed g{matrix(bytes), n};
    Bytes out({g.bytes.rows, static_cast<Index>(samples.size() + 3) / 4});
    released(run, [&, to = writable(out)](const Context& c) { subset(g, span(samples), to, c); });
    return out;
  });
  m.def("count_genotypes", [](const Bytes& bytes, Index n, const Contiguous<Index>& samples, const Run& run) {
    const Packed g{matrix(bytes), n};
    Contiguous<Index> out({g.bytes.rows, Index{4}});
    released(run, [&, to = writable(out)](const Context& c) { count_genotypes(g, span(samples), to, c); });
    return out;
  });
  py::class_<LassoFit>(m, "LassoFit")
      .def_readonly("beta", &LassoFit::beta)
      .def_readonly("residual", &LassoFit::residual)
      .def_readonly("converged", &LassoFit::converged);
  py::class_<OwnedStandardised>(m, "Standardised")
      .def(py::init<Bytes, Index, Doubles, Doubles>(), py::arg("packed"), py::arg("samples"),
           py::arg("centre"), py::arg("scale"))
      .def("scores", &scores_of)
      .def("linear_predictor", &predictor_of)
      .def("lasso", &lasso_of);
}

}  // namespace tpcm::bindings
