#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <exception>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "core/base/mutex.h"
#include "core/io/task.h"

namespace slade {

// Somewhere to keep blocks. Offsets, lengths and memory are aligned to 4 KiB. A transfer is whole or
// throws an Error that names the device. Any reactor may use it.
class Device {
 public:
  virtual ~Device() = default;

  [[nodiscard]] virtual const std::string& path() const = 0;
  [[nodiscard]] virtual std::uint64_t size_bytes() const = 0;
  // Makes the device at least this long, if it is a file. That makes it a sparse one. Blocks.
  virtual void extend(std::uint64_t bytes) = 0;
  // The most that extend() can give, by the limits of its file system and of this process.
  [[nodiscard]] virtual std::uint64_t most_bytes() const { return UINT64_MAX; }
  // Takes the space for a file's first bytes from its file system now, and for good. Blocks.
  virtual void preallocate(std::uint64_t /*bytes*/) {}

  Task<> read(std::uint64_t offset, std::span<std::byte> into);
  // These two may change the elements of the list.
  Task<> read(std::uint64_t offset, std::span<iovec> into);
  Task<> write(std::uint64_t offset, std::span<iovec> from);
  // Makes every finished write durable. Blocks. Linux reports lost writes to one caller only, so after a
  // failure this fails for all, for good.
  void sync();
  // A hint that the range's contents are no longer needed. Blocks, and never fails.
  virtual void discard(std::uint64_t offset, std::uint64_t length) = 0;

  // Lets go of what is beneath it, for others to use. Transfers that begin later fail.
  virtual void release() {}

  // Since it was opened.
  [[nodiscard]] std::uint64_t read_bytes() const { return read_bytes_; }
  [[nodiscard]] std::uint64_t written_bytes() const { return written_bytes_; }

 private:
  virtual void sync_once() = 0;
  // As the system calls: the number of bytes, which may be short, or a negated errno value.
  virtual Task<int> read_some(std::uint64_t offset, std::span<const iovec> into) = 0;
  virtual Task<int> write_some(std::uint64_t offset, std::span<const iovec> from) = 0;

  [[nodiscard]] std::size_t transferred(int result, std::string_view verb, std::uint64_t offset) const;

  Mutex syncing_;
  std::exception_ptr sync_failure_ ABSL_GUARDED_BY(syncing_);
  std::atomic<std::uint64_t> read_bytes_ = 0;
  std::atomic<std::uint64_t> written_bytes_ = 0;
};

// Stands for a device that is not there. All transfers fail.
std::unique_ptr<Device> make_absent_device(std::string path);

// Opens devices by path. Tests substitute one whose devices misbehave.
class DeviceOpener {
 public:
  enum class IfMissing { fail, create };

  // The first two keep out any process that would write. The last keeps out nobody.
  enum class Access { write, read, peek };

  explicit DeviceOpener(Access access = Access::write) : access_(access) {}
  virtual ~DeviceOpener() = default;

  [[nodiscard]] Access access() const { return access_; }
  // Opens a file or a block device.
  virtual std::unique_ptr<Device> open(const std::string& path, IfMissing if_missing);
  // Opens a file of this process's own once more, such that a write is durable when it returns.
  virtual std::unique_ptr<Device> open_for_durable_writes(const std::string& path);

 private:
  Access access_;
};

// Lengthens the last piece of a scatter list if `bytes` follow it.
void append_piece(std::vector<iovec>& pieces, std::span<std::byte> bytes);

// Drops the first `bytes` from a scatter list, after a short transfer.
std::span<iovec> skip_bytes(std::span<iovec> pieces, std::size_t bytes);

}  // namespace slade
