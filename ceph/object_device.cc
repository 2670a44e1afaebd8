#include "ceph/object_device.h"

#include <sys/uio.h>

#include <cstring>

#include "ceph/striping.h"
#include "core/base/error.h"
#include "core/base/log.h"
#include "core/format/label.h"

namespace slade::ceph {
namespace {

constexpr std::uint64_t object_device_bytes = std::uint64_t{1} << 60;
// The label has the first object to itself, so that whole containers line up with the others.
constexpr std::uint64_t object_shift = Striping::object_bytes - format::label_blocks * block_bytes;

Striping data_objects() {
  return {"slade.data"};
}

std::uint64_t total_length(std::span<const iovec> pieces) {
  std::uint64_t length = 0;
  for (const iovec& piece : pieces) length += piece.iov_len;
  return length;
}

// Calls `copy` with each piece, as far as `flat` reaches, and its place in `flat`.
template <class Copy>
void for_each_piece(std::span<const iovec> pieces, std::string& flat, Copy copy) {
  for (std::size_t done = 0; done < flat.size(); pieces = pieces.subspan(1)) {
    const std::size_t length = std::min(pieces.front().iov_len, flat.size() - done);
    copy(pieces.front().iov_base, &flat[done], length);
    done += length;
  }
}

class ObjectDevice final : public Device {
 public:
  explicit ObjectDevice(std::shared_ptr<Session> session)
      : session_(std::move(session)),
        path_("ceph:" + session_->location().pool + "/" + session_->location().name_space) {}

  [[nodiscard]] const std::string& path() const override { return path_; }
  [[nodiscard]] std::uint64_t size_bytes() const override { return object_device_bytes; }
  void extend(std::uint64_t /*bytes*/) override {}

  void discard(std::uint64_t offset, std::uint64_t length) override {
    try {
      data_objects().discard(*session_, offset + object_shift, length);
    } catch (const Error& error) {
      log::debug("some free space was not given back: {}", error.what());
    }
  }

 private:
  // A write that has ended is durable already.
  void sync_once() override {}

  // These two do what lies in one object, and leave the rest to be asked for again.
  Task<int> read_some(std::uint64_t offset, std::span<const iovec> into) override {
    Request request =
        data_objects().first_part(Request::Kind::read, offset + object_shift, total_length(into));
    std::string flat(into.front().iov_len < request.length ? request.length : 0, '\0');
    request.into = flat.empty() ? static_cast<char*>(into.front().iov_base) : flat.data();
    const std::size_t found = co_await session_->perform(request);
    std::memset(request.into + found, 0, request.length - found);
    for_each_piece(into, flat, [](void* piece, const char* part, std::size_t length) {
      std::memcpy(piece, part, length);
    });
    co_return static_cast<int>(request.length);
  }

  Task<int> write_some(std::uint64_t offset, std::span<const iovec> from) override {
    Request request =
        data_objects().first_part(Request::Kind::write, offset + object_shift, total_length(from));
    std::string flat(from.front().iov_len < request.length ? request.length : 0, '\0');
    for_each_piece(from, flat, [](const void* piece, char* part, std::size_t length) {
      std::memcpy(part, piece, length);
    });
    request.from = flat.empty() ? static_cast<const char*>(from.front().iov_base) : flat.data();
    co_await session_->perform(request);
    co_return static_cast<int>(request.length);
  }

  const std::shared_ptr<Session> session_;
  const std::string path_;
};

}  // namespace

std::unique_ptr<Device> open_object_device(std::shared_ptr<Session> session) {
  return std::make_unique<ObjectDevice>(std::move(session));
}

void clear_unfinished_device(Session& session) {
  if (!data_objects().read(session, Striping::object_bytes, 1).empty()) {
    throw Error(Cause::damage, "{} holds a SLADE pool's data, but not its object slade.head",
                session.location().description());
  }
  data_objects().discard(session, 0, Striping::object_bytes);
}

}  // namespace slade::ceph
