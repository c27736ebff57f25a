#include "tpcm/trees.hpp"

#include "convert.hpp"

namespace tpcm::bindings {
namespace {

// feature, values, masses, mean, sd, latent cuts
using Law = std::tuple<Index, Contiguous<double>, Strided<double>, Contiguous<double>, Contiguous<double>,
                       Contiguous<double>>;

}  // namespace

void bind_trees(py::module_& m) {
  py::class_<Forest>(m, "Forest")
      .def(py::init([](Index n_features, const Contiguous<Index>& tree_start,
                       const Contiguous<std::int32_t>& feature, const Contiguous<std::int32_t>& low,
                       const Contiguous<std::int32_t>& high, const Contiguous<std::uint8_t>& missing_high,
                       const Contiguous<double>& value, const Contiguous<Index>& cut_start,
                       const Contiguous<double>& cuts, double offset, const std::string& link) {
        using Link = TreeNodes::Link;
        const Link kind = link == "identity" ? Link::identity : link == "exp" ? Link::exp : Link::logistic;
        const TreeNodes nodes{
            n_features,  span(tree_start), span(feature), span(low), span(high), span(missing_high),
            span(value), span(cut_start),  span(cuts),    offset,    kind};
        // The arguments keep the arrays alive, and the constructor touches nothing else.
        const py::gil_scoped_release release;
        return Forest(nodes);
      }))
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
      .def(
          "tower",
          [](const Forest& forest, const Strided<double>& x, const std::vector<Law>& arrays, const Run& run) {
            const Matrix<const double> rows = matrix(x);
            std::vector<FeatureLaw> laws;
            for (const auto& [feature, values, masses, mean, sd, latent] : arrays) {
              laws.push_back({feature, span(values), matrix(masses), span(mean), span(sd), span(latent)});
            }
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
