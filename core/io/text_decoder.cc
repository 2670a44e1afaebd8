#include "core/io/text_decoder.h"

#include <cstdint>
#include <utility>

#include "core/base/error.h"

namespace slade {

TextDecoder::~TextDecoder() {
  if (from_utf16_) iconv_close(*from_utf16_);
}

// Returns `start` without its mark.
std::string_view TextDecoder::detect(std::string_view start) {
  if (start.starts_with("\xef\xbb\xbf")) return start.substr(3);
  const bool has_mark = start.starts_with("\xff\xfe") || start.starts_with("\xfe\xff");
  const bool has_zeros = start.size() >= 4 && (start[0] == 0) == (start[2] == 0) &&
                         (start[1] == 0) == (start[3] == 0) && (start[0] == 0) != (start[1] == 0);
  if (!has_mark && !has_zeros) return start;
  iconv_t converter = iconv_open("UTF-8", start[0] == 0 || start[0] == '\xfe' ? "UTF-16BE" : "UTF-16LE");
  if (reinterpret_cast<std::intptr_t>(converter) == -1) {
    throw Error(EILSEQ, "{} is UTF-16, which this system cannot read; save it as UTF-8", name_);
  }
  from_utf16_ = converter;
  return start.substr(has_mark ? 2 : 0);
}

std::string TextDecoder::convert(std::string_view bytes) {
  unconverted_ += bytes;
  std::string converted(2 * unconverted_.size(), '\0');
  char* in = unconverted_.data();
  char* out = converted.data();
  std::size_t in_left = unconverted_.size();
  std::size_t out_left = converted.size();
  if (iconv(*from_utf16_, &in, &in_left, &out, &out_left) == SIZE_MAX && errno == EILSEQ) {
    throw Error(EILSEQ, "{} starts as UTF-16 and goes on as something else; save it as UTF-8", name_);
  }
  unconverted_.erase(0, unconverted_.size() - in_left);
  converted.resize(converted.size() - out_left);
  return converted;
}

void TextDecoder::decode(std::string_view bytes, std::string& text) {
  if (!std::exchange(has_started_, true)) bytes = detect(bytes);
  const std::string converted = from_utf16_ ? convert(bytes) : "";
  if (from_utf16_) bytes = converted;
  while (!bytes.empty()) {
    if (std::exchange(after_carriage_return_, false) && bytes.front() == '\n') bytes.remove_prefix(1);
    const std::size_t end = bytes.find('\r');
    text += bytes.substr(0, end);
    if (end == std::string_view::npos) return;
    text += '\n';
    after_carriage_return_ = true;
    bytes.remove_prefix(end + 1);
  }
}

}  // namespace slade
