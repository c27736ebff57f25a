#include "tpcm/hmm.hpp"

#include "convert.hpp"

namespace tpcm::bindings {
namespace {

using Queries = std::vector<std::pair<Indices, Indices>>;

template <class T>
Codes make_codes(const py::array& x, int alphabet, const Contiguous<Index>& rows, const Run& run) {
  const Strided<T> typed(x);
  const Matrix<const T> view = matrix(typed);
  return released(run, [&](const Context& c) { return Codes(view, alphabet, span(rows), c); });
}

std::vector<double> copy(const Contiguous<double>& a) { return {a.data(), a.data() + a.size()}; }
Contiguous<double> copy(const std::vector<double>& v) { return Contiguous<double>(v.size(), v.data()); }

Index convert(Queries& from, std::vector<Query>& to) {
  Index wanted = 0;
  for (auto& [hidden, sites] : from) {
    wanted += static_cast<Index>(sites.size());
    to.push_back({std::move(hidden), std::move(sites)});
  }
  return wanted;
}

}  // namespace

void bind_hmm(py::module_& m) {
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

  py::class_<Hmm>(m, "Hmm")
      .def(py::init([](const std::string& kind, int states, int alphabet, const Contiguous<double>& a,
                       const Contiguous<double>& b, const Contiguous<double>& c) {
        if (kind == "discrete")
          return Hmm{Hmm::Kind::discrete, states, alphabet, copy(a), copy(b), copy(c), {}, {}, {}};
        const auto ploidy = kind == "genotype" ? Hmm::Kind::genotype : Hmm::Kind::haplotype;
        return Hmm{ploidy, states, alphabet, {}, {}, {}, copy(a), copy(b), copy(c)};
      }))
      .def("check", &Hmm::check)
      .def("fit",
           [](const Hmm& start, const Codes& x, Index passes, double tolerance, double shrinkage,
              Index batch_passes, Index batch_rows, const Run& run) {
             const FitOptions options{passes, tolerance, shrinkage, batch_passes, batch_rows};
             const Fit found = released(run, [&](const Context& c) { return fit(start, x, options, c); });
             const Hmm& h = found.model;
             const auto parameters =
                 h.kind == Hmm::Kind::discrete
                     ? py::make_tuple(copy(h.start), copy(h.transition), copy(h.emission))
                     : py::make_tuple(copy(h.allele_freq), copy(h.cluster_weights), copy(h.jump));
             return py::make_tuple(parameters, copy(found.log_likelihoods));
           })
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
           [](const Hmm& model, const Codes& x, Queries pairs, const Run& run) {
             std::vector<Query> queries;
             Contiguous<double> out({x.rows(), convert(pairs, queries) * model.alphabet});
             released(run,
                      [&, to = writable(out)](const Context& c) { conditionals(model, x, queries, to, c); });
             return out;
           })
      .def("conditional_means",
           [](const Hmm& model, const Codes& x, Queries pairs, const Run& run) {
             std::vector<Query> queries;
             ByColumn<double> out({x.rows(), convert(pairs, queries)});
             released(run, [&, to = writable(out)](const Context& c) {
               conditional_means(model, x, queries, to, c);
             });
             return out;
           })
      .def("resample",
           [](const Hmm& model, const Codes& x, Indices hidden, Indices wanted, Index draws,
              std::uint64_t seed, const Run& run) {
             Contiguous<std::int8_t> out({draws * x.rows(), static_cast<Index>(wanted.size())});
             const Query query{std::move(hidden), std::move(wanted)};
             released(run,
                      [&, to = writable(out)](const Context& c) { resample(model, x, query, seed, to, c); });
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
