#include "stats/table.hpp"

namespace tpcm::detail {
namespace {

Matrix<const double> one_column(const Matrix<const double>& x, Index c) {
  return {&x(0, c), x.rows, 1, x.row_stride, 0};
}

}  // namespace

double Column::observed_mean() const {
  double sum = 0;
  for (Index i = 0; i < values.rows; ++i) sum += std::isnan(values(i, 0)) ? 0 : values(i, 0);
  return sum / static_cast<double>(std::max<Index>(values.rows - length(missing), 1));
}

void Column::fill(Eigen::Ref<Vector> to) const {
  copy_column(values, 0, to);
  const double mean = imputed || missing.empty() ? 0 : observed_mean();
  for (Index k = 0; k < length(missing); ++k) to[missing[k]] = imputed ? imputed[k] : mean;
  if (std::isfinite(to.squaredNorm())) return;
  require(variable != kCovariate, "a covariate is NaN, infinite or too large");
  fail("variable ", variable, " has a value or an imputation that is infinite or too large");
}

void Column::fill_standardised(Eigen::Ref<Vector> to) const {
  const bool is_ready = values.row_stride == 1 && missing.empty();
  if (is_ready && standardise(Eigen::Map<const Vector>(values.data, values.rows), to)) return;
  fill(to);
  standardise(to, values.rows);
}

std::vector<Column> columns_of(const Variables& variables, Index rows, bool impute, const Context& context) {
  const Index count = variables.values.cols;
  if (count != 0) require_shape(variables.values, rows, count, "the variables");
  require_size(variables.ids, count, "the variables' ids");
  require_data(variables.imputed, "the imputed entries");
  std::vector<Column> columns(count);
  parallel_blocks(context, count, 16, [&](Index first, Index size, int) {
    for (Index c = first; c < first + size; ++c) {
      Column& column = columns[c];
      column.values = one_column(variables.values, c);
      column.variable = variables.ids[c];
      require(column.variable >= 0, "a variable's id cannot be ", column.variable);
      const bool is_contiguous = column.values.row_stride == 1 && rows > 0;
      if (is_contiguous && !std::isnan(Eigen::Map<const Vector>(column.values.data, rows).sum())) continue;
      for (Index i = 0; i < rows; ++i) {
        if (std::isnan(column[i])) column.missing.push_back(i);
      }
    }
  });
  if (variables.imputed.size == 0) return columns;
  Index gaps = 0;
  for (const Column& column : columns) gaps += length(column.missing);
  require(variables.imputed.size == gaps, gaps, " entries are missing, but ", variables.imputed.size,
          " are imputed");
  if (!impute) return columns;
  const double* next = variables.imputed.data;
  for (Column& column : columns) {
    column.imputed = next;
    next += column.missing.size();
  }
  return columns;
}

std::vector<Column> columns_of(const Matrix<const double>& covariates, Index rows) {
  if (covariates.cols != 0) require_shape(covariates, rows, covariates.cols, "the covariates");
  std::vector<Column> columns(covariates.cols);
  for (Index c = 0; c < covariates.cols; ++c) columns[c].values = one_column(covariates, c);
  return columns;
}

std::unordered_map<Index, Extent> extents_of(const std::vector<Column>& columns) {
  std::unordered_map<Index, Extent> extents;
  for (Index c = 0; c < length(columns); ++c) {
    if (columns[c].variable == kCovariate) continue;
    Extent& extent = extents.try_emplace(columns[c].variable, Extent{c, 0}).first->second;
    require(extent.first + extent.count == c, "the columns of variable ", columns[c].variable,
            " must be adjacent");
    ++extent.count;
  }
  return extents;
}

Table::Table(std::vector<Column> all, Index n, const Context& context)
    : rows(n),
      columns(std::move(all)),
      extents(extents_of(columns)),
      standard(large_matrix(padded(n), width())) {
  parallel_for(context, width(), [&](Index c, int) { columns[c].fill_standardised(standard.col(c)); });
}

Indices Table::expand(const Indices& variables) const {
  Indices found;
  for (const Index variable : variables) {
    const auto extent = extents.find(variable);
    require(extent != extents.end(), "the block has no variable ", variable);
    for (Index c = 0; c < extent->second.count; ++c) found.push_back(extent->second.first + c);
  }
  return found;
}

std::vector<Group> groups_of(const std::vector<Hypothesis>& hypotheses, const Table& table) {
  std::vector<Group> groups;
  for (const Hypothesis& hypothesis : hypotheses) {
    Group group{table.expand(hypothesis.group), table.expand(hypothesis.used)};
    std::sort(group.columns.begin(), group.columns.end());
    require(std::adjacent_find(group.columns.begin(), group.columns.end()) == group.columns.end(),
            "a group must not name a variable twice");
    for (const Index c : group.used) {
      require(std::binary_search(group.columns.begin(), group.columns.end(), c), "the used variable ",
              table.columns[c].variable, " is not in its group");
    }
    if (group.used.empty()) group.columns.clear();
    groups.push_back(std::move(group));
  }
  return groups;
}

}  // namespace tpcm::detail
