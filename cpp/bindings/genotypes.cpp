#include "tpcm/genotypes.hpp"

#include "convert.hpp"

namespace tpcm::bindings {

void bind_genotypes(py::module_& m) {
  using Bytes = Contiguous<std::uint8_t>;
  using Doubles = Contiguous<double>;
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
  m.def("scores", [](const Bytes& bytes, Index n, const Doubles& centre, const Doubles& scale,
                     const Contiguous<float>& weights, const Run& run) {
    const Standardised x{{matrix(bytes), n}, span(centre), span(scale)};
    const Matrix<const float> w = matrix(weights);
    Doubles out({x.genotypes.bytes.rows, w.rows});
    released(run, [&, to = writable(out)](const Context& c) { scores(x, w, to, c); });
    return out;
  });
  m.def("linear_predictor", [](const Bytes& bytes, Index n, const Doubles& centre, const Doubles& scale,
                               const Doubles& beta, const Run& run) {
    const Standardised x{{matrix(bytes), n}, span(centre), span(scale)};
    Doubles out(n);
    released(run, [&, to = writable_span(out)](const Context& c) { linear_predictor(x, span(beta), to, c); });
    return out;
  });
  m.def("lasso", [](const Bytes& bytes, Index n, const Doubles& centre, const Doubles& scale,
                    const Strided<double>& covariates, const Doubles& y, double penalty, const Doubles& start,
                    const Run& run) {
    const Standardised x{{matrix(bytes), n}, span(centre), span(scale)};
    Doubles beta(start.size(), start.data()), residual(y.size(), y.data());
    released(run, [&, basis = matrix(covariates), b = writable_span(beta),
                   r = writable_span(residual)](const Context& c) { lasso(x, basis, penalty, b, r, c); });
    return py::make_tuple(beta, residual);
  });
}

}  // namespace tpcm::bindings
