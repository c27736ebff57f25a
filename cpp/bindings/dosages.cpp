#include "tpcm/dosages.hpp"

#include "convert.hpp"
#include "tpcm/vcf.hpp"

namespace tpcm::bindings {
namespace {

using DosageRows = Contiguous<std::uint16_t>;

/// Keeps alive the arrays that a StandardisedDosages points into.
struct OwnedDosages {
  DosageRows dosages;
  Contiguous<double> centre, scale;

  StandardisedDosages view() const { return {matrix(dosages), span(centre), span(scale)}; }
};

void bind_standardised_dosages(py::module_& m) {
  using Numbers = Contiguous<double>;
  static const py::handle fit = define_record(m, "DosageLassoFit", "beta residual converged");
  py::class_<OwnedDosages>(m, "StandardisedDosages")
      .def(py::init<DosageRows, Numbers, Numbers>(), py::arg("dosages"), py::arg("centre"), py::arg("scale"))
      .def("scores",
           [](const OwnedDosages& owner, const Contiguous<float>& weights, const Run& run) {
             const StandardisedDosages x = owner.view();
             const Matrix<const float> w = matrix(weights);
             Numbers out({x.dosages.rows, w.rows});
             released(run, [&, to = writable(out)](const Context& c) { scores(x, w, to, c); });
             return out;
           })
      .def("linear_predictor",
           [](const OwnedDosages& owner, const Numbers& beta, const Run& run) {
             const StandardisedDosages x = owner.view();
             Numbers out(x.dosages.cols);
             const Span<double> to = writable_span(out);
             released(run, [&](const Context& c) { linear_predictor(x, span(beta), to, c); });
             return out;
           })
      .def("lasso", [](const OwnedDosages& owner, const Strided<double>& covariates, const Numbers& y,
                       double penalty, const Numbers& start, const Run& run) {
        const StandardisedDosages x = owner.view();
        const Matrix<const double> basis = matrix(covariates);
        Numbers beta(start.size(), start.data()), residual(y.size(), y.data());
        const Span<double> b = writable_span(beta), r = writable_span(residual);
        const bool converged =
            released(run, [&](const Context& c) { return lasso(x, basis, penalty, b, r, c); });
        return fit(beta, residual, converged);
      });
}

}  // namespace

void bind_dosages(py::module_& m) {
  m.def("encode_dosages", [](const Contiguous<float>& counts, const Run& run) {
    DosageRows out(std::vector<py::ssize_t>(counts.shape(), counts.shape() + counts.ndim()));
    released(run, [&, to = writable_span(out)](const Context& c) { encode_dosages(span(counts), to, c); });
    return out;
  });
  m.def("decode_dosages", [](const DosageRows& rows, const Contiguous<Index>& samples, const Run& run) {
    const Dosages dosages = matrix(rows);
    ByColumn<double> out({static_cast<Index>(samples.size()), dosages.rows});
    released(run,
             [&, to = writable(out)](const Context& c) { decode_dosages(dosages, span(samples), to, c); });
    return out;
  });
  m.def("pack_dosages", [](const DosageRows& rows, const Run& run) {
    const Dosages dosages = matrix(rows);
    Contiguous<std::uint8_t> out({dosages.rows, (dosages.cols + 3) / 4});
    released(run, [&, to = writable(out)](const Context& c) { pack_dosages(dosages, to, c); });
    return out;
  });
  static const py::handle tally = define_record(m, "DosageTally", "calls sums");
  m.def("tally_dosages", [](const DosageRows& rows, const Contiguous<Index>& samples, const Run& run) {
    const Dosages dosages = matrix(rows);
    Contiguous<Index> calls({dosages.rows, Index{4}});
    Contiguous<double> sums({dosages.rows, Index{2}});
    released(run, [&, to = writable(calls), powers = writable(sums)](const Context& c) {
      tally_dosages(dosages, span(samples), to, powers, c);
    });
    return tally(calls, sums);
  });
  m.def("hardy_weinberg", [](const Contiguous<Index>& table, bool mid_p, double enough, const Run& run) {
    const Matrix<const Index> counts = matrix(table);
    Contiguous<double> out(counts.rows);
    const Span<double> to = writable_span(out);
    released(run, [&](const Context& c) { hardy_weinberg(counts, mid_p, enough, to, c); });
    return out;
  });
  static const py::handle vcf_line =
      define_record(m, "VcfLine", "alleles values n_samples complete ploidy n_values");
  m.def("read_vcf_samples",
        [](std::string_view text, Index samples, Index call_field, Index value_field, Index width) {
          Contiguous<std::int16_t> alleles({Index{2}, samples});
          Contiguous<float> values({samples, width});
          const VcfLine line = read_vcf_samples({text.data(), static_cast<Index>(text.size())}, call_field,
                                                value_field, writable(alleles), writable(values));
          return vcf_line(alleles, values, line.samples, line.complete, line.ploidy, line.values);
        });
  bind_standardised_dosages(m);
}

}  // namespace tpcm::bindings
