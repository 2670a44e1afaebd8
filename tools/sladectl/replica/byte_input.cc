#include "tools/sladectl/replica/byte_input.h"

#include <poll.h>
#include <unistd.h>

#include "core/base/units.h"

namespace slade::ctl {

bool await_descriptor(int descriptor, short events, std::chrono::seconds patience) {
  const int milliseconds =
      patience.count() == 0 ? -1 : static_cast<int>(std::chrono::milliseconds(patience).count());
  pollfd state{descriptor, events, 0};
  int ready = 0;
  do {
    ready = poll(&state, 1, milliseconds);
  } while (ready < 0 && errno == EINTR);
  return ready != 0;
}

std::size_t ByteInput::read_some(char* into, std::size_t most) const {
  for (;;) {
    if (!await_descriptor(descriptor_, POLLIN, patience_))
      throw Error(ETIMEDOUT, "nothing has come from {} for {} s", label_, patience_.count());
    const ssize_t count = ::read(descriptor_, into, most);
    if (count >= 0) return static_cast<std::size_t>(count);
    if (errno != EINTR && errno != EAGAIN) throw Error::system(errno, "cannot read {}", label_);
  }
}

bool ByteInput::is_at_end() {
  constexpr std::size_t buffer_bytes = 16 * kib;
  if (taken_ < buffer_.size()) return false;
  std::string fresh(buffer_bytes, '\0');
  fresh.resize(read_some(fresh.data(), fresh.size()));
  buffer_ = std::move(fresh);
  taken_ = 0;
  return buffer_.empty();
}

std::string ByteInput::read(std::size_t count) {
  constexpr std::size_t least_unbuffered_bytes = 4 * kib;
  std::string bytes(count, '\0');
  for (std::size_t done = 0, got = 0; done < count; done += got, position_ += got) {
    if (taken_ == buffer_.size() && count - done >= least_unbuffered_bytes) {
      got = read_some(&bytes[done], count - done);
    } else {
      got = is_at_end() ? 0 : buffer_.copy(&bytes[done], count - done, taken_);
      taken_ += got;
    }
    if (got == 0) throw Error(Cause::hang_up, "{} is cut short: it ends after {} bytes", label_, position_);
  }
  return bytes;
}

std::string ByteInput::read_line(std::size_t most) {
  std::string line;
  while (line.size() < most && !line.ends_with('\n') && !is_at_end()) line += read(1);
  return line;
}

bool ByteInput::is_ready() const {
  pollfd state{descriptor_, POLLIN, 0};
  return taken_ < buffer_.size() || poll(&state, 1, 0) > 0;
}

Error ByteInput::damage(std::string_view what) const {
  return {Cause::damage, "{} is damaged before byte {}: {}", label_, position_, what};
}

}  // namespace slade::ctl
