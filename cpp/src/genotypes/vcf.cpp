#include "tpcm/vcf.hpp"

#include <limits>

#include "support.hpp"

namespace tpcm {
using namespace detail;
namespace {

/// The end of the text reads as a tab.
class VcfCursor {
 public:
  explicit VcfCursor(Span<const char> text) : at_(text.begin()), end_(text.end()) {}

  bool at_end() const { return at_ == end_; }
  char next() const { return at_end() ? '\t' : *at_; }
  bool ends_field() const { return next() == ':' || next() == '\t'; }
  bool take(char wanted) { return !at_end() && *at_ == wanted && ++at_; }
  bool take_phase() { return take('/') || take('|'); }

  void skip_field() {
    while (!ends_field()) ++at_;
  }

  bool take_allele(std::int16_t& allele) {
    if (take('.')) return true;
    double number = 0;
    if (!take_digits(number) || number > std::numeric_limits<std::int16_t>::max()) return false;
    allele = static_cast<std::int16_t>(number);
    return true;
  }

  /// "." and "nan" leave `value` as it is.
  bool take_number(float& value) {
    const bool negative = take_sign();
    double digits = 0, exponent = 0;
    const Index whole = take_digits(digits);
    const bool has_point = take('.');
    const Index decimals = has_point ? take_digits(digits) : 0;
    if (whole + decimals == 0) return has_point || (take_letter('n') && take_letter('a') && take_letter('n'));
    if (take_letter('e')) {
      const bool shrinks = take_sign();
      if (!take_digits(exponent)) return false;
      exponent = shrinks ? -exponent : exponent;
    }
    constexpr double kTenths[] = {1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7};
    const bool is_short = exponent == 0 && decimals < 8;
    digits *= is_short ? kTenths[decimals] : std::pow(10.0, exponent - static_cast<double>(decimals));
    if (!(digits <= std::numeric_limits<float>::max())) return false;
    value = static_cast<float>(negative ? -digits : digits);
    return true;
  }

 private:
  bool take_letter(char lower) { return take(lower) || take(static_cast<char>(lower - 'a' + 'A')); }
  bool take_sign() { return !take('+') && take('-'); }

  /// Appends them to `number`, and returns how many there were.
  Index take_digits(double& number) {
    const char* first = at_;
    for (; '0' <= next() && next() <= '9'; ++at_) number = 10 * number + (*at_ - '0');
    return at_ - first;
  }

  const char *at_, *end_;
};

}  // namespace

VcfLine read_vcf_samples(Span<const char> text, Index call_field, Index value_field,
                         Matrix<std::int16_t> alleles, Matrix<float> values) {
  require_data(text, "the text");
  require_shape(alleles, 2, alleles.cols, "the alleles");
  require_shape(values, alleles.cols, values.cols, "the values");
  constexpr float kNoValue = std::numeric_limits<float>::quiet_NaN();
  VcfCursor cursor(text);
  VcfLine line;
  for (Index i = 0; i < alleles.cols; ++i) {
    if (i > 0 && !cursor.take('\t')) return line;
    alleles(0, i) = kMissingAllele;
    alleles(1, i) = kNoSecondAllele;
    for (Index k = 0; k < values.cols; ++k) values(i, k) = kNoValue;
    // A sample may leave out its last fields.
    for (Index field = 0; field == 0 || cursor.take(':'); ++field) {
      Index count = 0;
      if (field == call_field) {
        cursor.take_phase();  // VCF 4.4 may mark the first allele too
        do {
          std::int16_t allele = kMissingAllele;
          if (!cursor.take_allele(allele)) return line;
          if (count < 2) alleles(count, i) = allele;
          ++count;
        } while (cursor.take_phase());
        line.ploidy = std::max(line.ploidy, count);
      } else if (field == value_field) {
        do {
          float value = kNoValue;
          if (!cursor.take_number(value)) return line;
          if (count < values.cols) values(i, count) = value;
          ++count;
        } while (cursor.take(','));
        line.values = std::max(line.values, count);
      } else {
        cursor.skip_field();
      }
      if (!cursor.ends_field()) return line;
    }
    line.samples = i + 1;
  }
  line.complete = cursor.at_end();
  return line;
}

}  // namespace tpcm
