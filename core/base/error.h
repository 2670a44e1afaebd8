#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <stdexcept>
#include <string>
#include <system_error>

namespace slade {

// An operating failure: an errno value, and a sentence that says what failed and on what.
//
// Failures are thrown, not returned, because GCC 12 does not warn when the result of a co_await is
// ignored, even if it is [[nodiscard]].
class Error : public std::runtime_error {
 public:
  template <class... Args>
  Error(int code, fmt::format_string<Args...> message, Args&&... args)
      : std::runtime_error(fmt::format(message, std::forward<Args>(args)...)), code_(code) {}

  // The failure of a system call; the text for `code` follows the message.
  template <class... Args>
  static Error system(int code, fmt::format_string<Args...> message, Args&&... args) {
    return {code, "{}: {}", fmt::format(message, std::forward<Args>(args)...),
            std::generic_category().message(code)};
  }

  [[nodiscard]] int code() const { return code_; }

 private:
  int code_;
};

// A full file system, a quota or a limit on a file's size: what the operator can mend without a loss.
constexpr bool is_lack_of_space(int code) {
  return code == ENOSPC || code == EDQUOT || code == EFBIG;
}

// Stops the process if `holds` is false. For bugs only, and active in every build: going on could
// commit wrong metadata.
void invariant(bool holds, const char* what);

}  // namespace slade
