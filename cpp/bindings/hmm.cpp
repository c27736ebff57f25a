#include "tpcm/hmm.hpp"

#include "convert.hpp"

namespace tpcm::bindings {
namespace {

template <class T>
Codes make_codes(const py::array& x, int alphabet, const Contiguous<Index>& rows, const Run& run) {
  const Strided<T> typed(x);
  const Matrix<const T> view = matrix(typed);
  return released(run, [&](const Context& c) { return Codes(view, alphabet, span(rows), c); });
}

template <class T>
std::vector<T> to_vector(const Contiguous<T>& a) {
  return {a.data(), a.data() + a.size()};
}

Contiguous<double> to_array(const std::vector<double>& v) { return Contiguous<double>(v.size(), v.data()); }

int last_extent(const py::array& a) { return static_cast<int>(a.shape(a.ndim() - 1)); }

Hmm discrete_hmm(const Contiguous<double>& start, const Contiguous<double>& transition,
                 const Contiguous<double>& emission) {
  Hmm model;
  model.states = last_extent(start);
  model.alphabet = last_extent(emission);
  model.start = to_vector(start);
  model.transition = to_vector(transition);
  model.emission = to_vector(emission);
  return model;
}

Hmm cluster_hmm(Hmm::Kind kind, const Contiguous<double>& allele_freq,
                const Contiguous<double>& cluster_weights, const Contiguous<double>& jump) {
  Hmm model;
  model.kind = kind;
  model.states = last_extent(allele_freq);
  model.alphabet = kind == Hmm::Kind::genotype ? 3 : 2;
  model.allele_freq = to_vector(allele_freq);
  model.cluster_weights = to_vector(cluster_weights);
  model.jump = to_vector(jump);
  return model;
}

/// Reads Python's `Query` records.
struct Queries {
  std::vector<Query> all;
  Index n_wanted = 0;

  explicit Queries(const py::iterable& records) {
    const py::str group("group"), wanted("wanted");
    for (const py::handle record : records) {
      all.push_back({to_vector(Contiguous<Index>(record.attr(group))),
                     to_vector(Contiguous<Index>(record.attr(wanted)))});
      n_wanted += static_cast<Index>(all.back().wanted.size());
    }
  }
};

}  // namespace

void bind_hmm(py::module_& m) {
  py::native_enum<Hmm::Kind>(m, "HmmKind", "enum.Enum")
      .value("discrete", Hmm::Kind::discrete)
      .value("haplotype", Hmm::Kind::haplotype)
      .value("genotype", Hmm::Kind::genotype)
      .finalize();

  py::class_<Codes>(m, "Codes")
      .def(py::init([](const py::array& x, int alphabet, const Contiguous<Index>& rows, const Run& run) {
        const auto is = [&](auto zero) { return x.dtype().equal(py::dtype::of<decltype(zero)>()); };
        if (is(std::int8_t{})) return make_codes<std::int8_t>(x, alphabet, rows, run);
        if (is(std::int32_t{})) return make_codes<std::int32_t>(x, alphabet, rows, run);
        if (is(std::int64_t{})) return make_codes<std::int64_t>(x, alphabet, rows, run);
        if (is(float{})) return make_codes<float>(x, alphabet, rows, run);
        return make_codes<double>(x, alphabet, rows, run);
      }))
      .def_property_readonly("largest", &Codes::largest);

  const py::handle fit_record = define_record(m, "Fit", "model log_likelihoods");
  const auto parameter = [](std::vector<double> Hmm::* field) {
    return [field](const Hmm& model) { return to_array(model.*field); };
  };
  const FitOptions defaults;
  py::class_<Hmm>(m, "Hmm")
      .def_static("discrete", &discrete_hmm)
      .def_static("clusters", &cluster_hmm)
      .def_property_readonly("start", parameter(&Hmm::start))
      .def_property_readonly("transition", parameter(&Hmm::transition))
      .def_property_readonly("emission", parameter(&Hmm::emission))
      .def_property_readonly("allele_freq", parameter(&Hmm::allele_freq))
      .def_property_readonly("cluster_weights", parameter(&Hmm::cluster_weights))
      .def_property_readonly("jump", parameter(&Hmm::jump))
      .def("check", &Hmm::check)
      .def(
          "fit",
          [fit_record](const Hmm& start, const Codes& x, const Run& run, Index max_passes, double tolerance,
                       double shrinkage, Index batch_passes, Index batch_rows) {
            const FitOptions options{max_passes, tolerance, shrinkage, batch_passes, batch_rows};
            Fit found = released(run, [&](const Context& c) { return fit(start, x, options, c); });
            return fit_record(std::move(found.model), to_array(found.log_likelihoods));
          },
          py::arg("x"), py::arg("run"), py::kw_only(), py::arg("max_passes") = defaults.max_passes,
          py::arg("tolerance") = defaults.tolerance, py::arg("shrinkage") = defaults.shrinkage,
          py::arg("batch_passes") = defaults.batch_passes, py::arg("batch_rows") = defaults.batch_rows)
      .def("log_likelihood",
           [](const Hmm& model, const Codes& x, const Run& run) {
             Contiguous<double> out(x.rows());
             released(run,
                      [&, to = writable_span(out)](const Context& c) { log_likelihood(model, x, to, c); });
             return out;
           })
      .def("posteriors",
           [](const Hmm& model, const Codes& x, const Run& run) {
             Contiguous<double> out({x.rows(), x.sites() * model.states});
             released(run, [&, to = writable(out)](const Context& c) { posteriors(model, x, to, c); });
             return out;
           })
      .def("conditionals",
           [](const Hmm& model, const Codes& x, const py::iterable& records, const Run& run) {
             const Queries queries(records);
             Contiguous<double> out({x.rows(), queries.n_wanted * model.alphabet});
             released(run, [&, to = writable(out)](const Context& c) {
               conditionals(model, x, queries.all, to, c);
             });
             return out;
           })
      .def("conditional_means",
           [](const Hmm& model, const Codes& x, const py::iterable& records, const Run& run) {
             const Queries queries(records);
             ByColumn<double> out({x.rows(), queries.n_wanted});
             released(run, [&, to = writable(out)](const Context& c) {
               conditional_means(model, x, queries.all, to, c);
             });
             return out;
           })
      .def("resample",
           [](const Hmm& model, const Codes& x, const py::object& record, Index draws, std::uint64_t seed,
              const Run& run) {
             const Queries queries(py::make_tuple(record));
             Contiguous<std::int8_t> out({draws * x.rows(), queries.n_wanted});
             released(run, [&, to = writable(out)](const Context& c) {
               resample(model, x, queries.all[0], seed, to, c);
             });
             return out;
           })
      .def("sample",
           [](const Hmm& model, Index rows, Index sites, std::uint64_t seed, const Run& run) {
             Contiguous<std::int8_t> out({rows, sites});
             released(run, [&, to = writable(out)](const Context& c) { sample(model, seed, to, c); });
             return out;
           })
      .def("knockoffs", [](const Hmm& model, const Codes& x, std::uint64_t seed, const Run& run) {
        Contiguous<std::int8_t> out({x.rows(), x.sites()});
        released(run, [&, to = writable(out)](const Context& c) { knockoffs(model, x, seed, to, c); });
        return out;
      });
}

}  // namespace tpcm::bindings
