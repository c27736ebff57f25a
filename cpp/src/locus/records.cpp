#include "locus/records.hpp"

namespace tpcm::detail {
namespace {

/// Writes each field that it visits, or with numbers to read, reads it.
class RecordCoder {
 public:
  RecordCoder() = default;
  explicit RecordCoder(Span<const double> numbers) : left_(numbers), reads_(true) {}

  template <class... Fields>
  void operator()(Fields&... fields) {
    (code(fields), ...);
  }
  void finish() const { require(left_.size == 0, "a stored record is too long"); }

  std::vector<double> written;

 private:
  template <class T>
  std::enable_if_t<std::is_scalar_v<T>> code(T& value) {
    using Number = std::conditional_t<std::is_floating_point_v<T>, double, Index>;
    if (!reads_) return written.push_back(static_cast<double>(static_cast<Number>(value)));
    require(left_.size > 0, "a stored record is cut short");
    value = static_cast<T>(static_cast<Number>(*left_.data++));
    --left_.size;
  }

  template <class T>
  void code(std::vector<T>& values) {
    Index count = length(values);
    code(count);
    require(!reads_ || (0 <= count && count <= left_.size), "a stored record is cut short");
    values.resize(count);
    for (T& value : values) code(value);
  }

  void code(SlopeBendZ& r) { (*this)(r.slope, r.bend, r.has_joint, r.joint); }
  void code(GroupScores& r) { (*this)(r.scores, r.predicted_z); }
  void code(VariantTest& r) { (*this)(r.place, r.alone, r.status, r.slope, r.slope_error); }
  void code(SetTest& r) { (*this)(r.size, r.neg_log10_p, r.driver, r.narrowing_level); }
  void code(NestedTests& r) { (*this)(r.lead, r.members, r.sets, r.is_clear, r.is_fallback); }
  void code(DirectionTest& r) { (*this)(r.driver, r.z, r.weight); }
  void code(BinTests& r) { (*this)(r.width, r.number, r.tests); }
  void code(Region& r) { (*this)(r.scores, r.neg_log10_p, r.size, r.neighbours, r.r_squared); }
  void code(LeadTests& r) {
    (*this)(r.lead, r.is_spot_check, r.variants, r.bins, r.nested, r.region, r.promising);
  }

  Span<const double> left_;
  bool reads_ = false;
};

template <class Record>
std::vector<double> write_record(Record record) {
  RecordCoder coder;
  coder(record);
  return std::move(coder.written);
}

template <class Record>
void read_record(Span<const double> numbers, Record& record) {
  RecordCoder coder(numbers);
  coder(record);
  coder.finish();
}

}  // namespace

std::vector<double> packed(const LeadTests& tests) { return write_record(tests); }
std::vector<double> packed(const BinTests& tests) { return write_record(tests); }
void unpack_record(Span<const double> numbers, LeadTests& tests) { read_record(numbers, tests); }
void unpack_record(Span<const double> numbers, BinTests& tests) { read_record(numbers, tests); }

}  // namespace tpcm::detail
