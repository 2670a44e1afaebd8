#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <stdexcept>
#include <string>
#include <system_error>

namespace slade {

// The failures on which callers act, and do not merely pass on. Each is the errno value that clients see.
enum class Cause : int {
  damage = EBADMSG,      // stored or received bytes are malformed, so trying again will not help
  stopping = ESHUTDOWN,  // cut short by a stop; a request gets no reply, and its client sends it again
  hang_up = ECONNRESET,  // the peer has gone
  read_only = EROFS,
  no_space = ENOSPC,
  missing = ENOENT,
  busy = EBUSY,
  no_access = EACCES,
  not_permitted = EPERM,
  unsupported = ENOTSUP,
  nobody_listens = ECONNREFUSED,
  nobody_reads = EPIPE,
  timed_out = ETIMEDOUT,
};

// An operating failure: an errno value, and a sentence that says what failed and on what.
//
// Failures are thrown, not returned, because GCC 12 does not warn when the result of a co_await is
// ignored, even if it is [[nodiscard]].
class Error : public std::runtime_error {
 public:
  template <class... Args>
  Error(int code, fmt::format_string<Args...> message, Args&&... args)
      : std::runtime_error(fmt::format(message, std::forward<Args>(args)...)), code_(code) {}

  template <class... Args>
  Error(Cause cause, fmt::format_string<Args...> message, Args&&... args)
      : Error(static_cast<int>(cause), message, std::forward<Args>(args)...) {}

  // The failure of a system call; the text for `code` follows the message.
  template <class... Args>
  static Error system(int code, fmt::format_string<Args...> message, Args&&... args) {
    return {code, "{}: {}", fmt::format(message, std::forward<Args>(args)...),
            std::generic_category().message(code)};
  }

  [[nodiscard]] int code() const { return code_; }
  [[nodiscard]] bool is(Cause cause) const { return code_ == static_cast<int>(cause); }

 private:
  int code_;
};

// A full file system, a quota or a limit on a file's size: what the operator can mend without a loss.
constexpr bool is_lack_of_space(int code) {
  return code == ENOSPC || code == EDQUOT || code == EFBIG;
}

[[noreturn]] void stop_for_bug(const char* expectation);

// Stops the process if `holds` is false. For bugs only, and active in every build: going on could
// commit wrong metadata.
inline void invariant(bool holds, const char* what) {
  if (!holds) stop_for_bug(what);
}

}  // namespace slade
