#include "tpcm/trees.hpp"

#include "convert.hpp"

namespace tpcm::bindings {
namespace {

/// Keeps alive the arrays that a FeatureLaw points into.
struct LawArrays {
  FeatureLaw law;
  py::tuple arrays;
};

LawArrays table_law(Index feature, const Contiguous<double>& values, const Strided<double>& masses) {
  return {{feature, span(values), matrix(masses), {}, {}, {}}, py::make_tuple(values, masses)};
}

LawArrays normal_law(Index feature, const Contiguous<double>& mean, const Contiguous<double>& sd,
                     const Contiguous<double>& latent_cuts) {
  return {{feature, {}, {}, span(mean), span(sd), span(latent_cuts)}, py::make_tuple(mean, sd, latent_cuts)};
}

/// Reads Python's `Ensemble` record.
Forest make_forest(const py::object& ensemble, const Run& run) {
  py::list alive;
  const auto read = [&](auto& field, const char* name) {
    const Contiguous<std::decay_t<decltype(*field.data)>> array(ensemble.attr(name));
    alive.append(array);
    field = span(array);
  };
  TreeNodes nodes;
  nodes.n_features = ensemble.attr("n_features").cast<Index>();
  read(nodes.tree_start, "tree_start");
  read(nodes.feature, "feature");
  read(nodes.low, "low");
  read(nodes.high, "high");
  read(nodes.missing_high, "missing_high");
  read(nodes.value, "value");
  read(nodes.cut_start, "cut_start");
  read(nodes.cuts, "cuts");
  nodes.offset = ensemble.attr("offset").cast<double>();
  nodes.link = ensemble.attr("link").cast<TreeNodes::Link>();
  return released(run, [&](const Context& c) { return Forest(nodes, c); });
}

}  // namespace

void bind_trees(py::module_& m) {
  py::native_enum<TreeNodes::Link>(m, "Link", "enum.Enum")
      .value("identity", TreeNodes::Link::identity)
      .value("logistic", TreeNodes::Link::logistic)
      .value("exp", TreeNodes::Link::exp)
      .finalize();

  py::class_<LawArrays>(m, "FeatureLaw").def_static("table", &table_law).def_static("normal", &normal_law);

  py::class_<Forest>(m, "Forest")
      .def(py::init(&make_forest))
      .def("cuts",
           [](const Forest& forest, Index feature) {
             const Span<const double> cuts = forest.cuts(feature);
             return Contiguous<double>(cuts.size, cuts.data);
           })
      .def("predict",
           [](const Forest& forest, const Strided<double>& x, const Run& run) {
             const Matrix<const double> rows = matrix(x);
             Contiguous<double> out(rows.rows);
             released(run, [&, to = writable_span(out)](const Context& c) { forest.predict(rows, to, c); });
             return out;
           })
      .def("tower",
           [](const Forest& forest, const Strided<double>& x, const py::list& records, const Run& run) {
             const Matrix<const double> rows = matrix(x);
             std::vector<FeatureLaw> laws;
             for (const py::handle record : records) laws.push_back(record.cast<const LawArrays&>().law);
             ByColumn<double> out({rows.rows, static_cast<Index>(laws.size())});
             released(run, [&, to = writable(out)](const Context& c) { forest.tower(rows, laws, to, c); });
             return out;
           })
      .def("changes", [](const Forest& forest, const Strided<double>& x, const Indices& features,
                         const std::vector<Strided<double>>& arrays, const Run& run) {
        const Matrix<const double> rows = matrix(x);
        std::vector<Contiguous<double>> results;
        std::vector<Matrix<const double>> points;
        std::vector<Matrix<double>> out;
        for (const auto& array : arrays) {
          points.push_back(matrix(array));
          results.emplace_back(std::vector<Index>{rows.rows, points.back().cols});
          out.push_back(writable(results.back()));
        }
        released(run, [&](const Context& c) { forest.changes(rows, features, points, out, c); });
        return results;
      });
}

}  // namespace tpcm::bindings
