#pragma once

#include <iconv.h>

#include <optional>
#include <string>
#include <string_view>

namespace slade {

// Turns a text file, as editors save it, into UTF-8 with "\n" line ends, a piece at a time. It drops a
// byte-order mark, and converts UTF-16, which it knows by that mark or by its zero bytes.
class TextDecoder {
 public:
  // `name` is for errors.
  explicit TextDecoder(std::string name) : name_(std::move(name)) {}
  TextDecoder(TextDecoder&&) = delete;
  ~TextDecoder();

  // Appends the text of `bytes` to `text`. The first piece needs four bytes, if the file has them.
  void decode(std::string_view bytes, std::string& text);

 private:
  std::string_view detect(std::string_view start);
  std::string convert(std::string_view bytes);

  std::string name_;
  bool has_started_ = false;
  std::optional<iconv_t> from_utf16_;
  std::string unconverted_;
  bool after_carriage_return_ = false;
};

}  // namespace slade
