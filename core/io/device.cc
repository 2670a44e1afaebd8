#include "core/io/device.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <climits>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/io/buffer_pool.h"
#include "core/io/files.h"
#include "core/io/reactor.h"

namespace slade {
namespace {

// A file or block device, through io_uring.
class FileDevice final : public Device {
 public:
  FileDevice(std::string path, FileDescriptor file, bool is_regular)
      : path_(std::move(path)), file_(std::move(file)), is_regular_(is_regular) {}

  [[nodiscard]] const std::string& path() const override { return path_; }

  [[nodiscard]] std::uint64_t size_bytes() const override {
    const off_t end = lseek(file_.get(), 0, SEEK_END);
    if (end < 0) throw Error::system(errno, "cannot find the size of device {}", path_);
    return static_cast<std::uint64_t>(end);
  }

  void extend(std::uint64_t bytes) override {
    if (size_bytes() >= bytes) return;
    if (!is_regular_) {
      throw Error(EINVAL, "device {} holds {}, less than the {} asked for", path_, format_size(size_bytes()),
                  format_size(bytes));
    }
    if (ftruncate(file_.get(), static_cast<off_t>(bytes)) != 0) {
      throw Error::system(errno, "cannot make {} a file of {}", path_, format_size(bytes));
    }
    is_sparse_ = true;
  }

  // No call tells a file system's limit, but a seek beyond it fails.
  [[nodiscard]] std::uint64_t most_bytes() const override {
    if (!is_regular_) return size_bytes();
    off_t most = 0;
    for (off_t bit = off_t{1} << 62; bit > 0; bit >>= 1)
      most |= lseek(file_.get(), most | bit, SEEK_SET) < 0 ? 0 : bit;
    rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
    getrlimit(RLIMIT_FSIZE, &limit);
    return std::min<std::uint64_t>(most, limit.rlim_cur);
  }

  // An attempt that fails keeps what it got, and could so fill the file system. Hence the look first.
  void preallocate(std::uint64_t bytes) override {
    if (!is_sparse_) return;
    const std::uint64_t needed = bytes - std::min(bytes, allocated_bytes(path_));
    if (const std::uint64_t available = available_bytes(path_); needed > available) {
      throw Error(ENOSPC, "device {} needs {} more, and its file system has {} free", path_,
                  format_size(needed), format_size(available));
    }
    if (fallocate(file_.get(), 0, 0, static_cast<off_t>(bytes)) != 0 && errno != EOPNOTSUPP) {
      throw Error::system(errno, "cannot allocate {} for device {}", format_size(bytes), path_);
    }
    is_sparse_ = false;
  }

  void sync_once() override {
    if (fdatasync(file_.get()) != 0) throw Error::system(errno, "cannot sync device {}", path_);
  }

  void discard(std::uint64_t offset, std::uint64_t length) override {
    const Lock lock(discarding_);
    if (is_regular_) {
      // Space that an operator set aside stays so: the file system may have none to give back later.
      if (!is_sparse_) return;
      fallocate(file_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(offset),
                static_cast<off_t>(length));
    } else {
      const std::array range{offset, length};
      ioctl(file_.get(), BLKDISCARD, range.data());
    }
  }

  // The descriptor stays taken, since a reader that follows a stale hint may be about to use it.
  void release() override {
    const Lock lock(discarding_);
    dup3(FileDescriptor(::open("/", O_PATH | O_CLOEXEC)).get(), file_.get(), O_CLOEXEC);
  }

 private:
  Task<int> read_some(std::uint64_t offset, std::span<const iovec> into) override {
    co_return co_await Reactor::current().read(file_.get(), into, offset);
  }

  Task<int> write_some(std::uint64_t offset, std::span<const iovec> from) override {
    co_return co_await Reactor::current().write(file_.get(), from, offset);
  }

  std::string path_;
  FileDescriptor file_;
  bool is_regular_;
  std::atomic<bool> is_sparse_ = is_sparse_file(path_);  // or has been since it was opened
  Mutex discarding_;
};

class AbsentDevice final : public Device {
 public:
  explicit AbsentDevice(std::string path) : path_(std::move(path)) {}

  [[nodiscard]] const std::string& path() const override { return path_; }
  [[nodiscard]] std::uint64_t size_bytes() const override { return 0; }
  void extend(std::uint64_t /*bytes*/) override { throw absence(); }
  void discard(std::uint64_t /*offset*/, std::uint64_t /*length*/) override {}

 private:
  [[nodiscard]] Error absence() const { return {EIO, "device {} is missing", path_}; }
  void sync_once() override {}
  Task<int> read_some(std::uint64_t /*offset*/, std::span<const iovec> /*into*/) override { throw absence(); }
  Task<int> write_some(std::uint64_t /*offset*/, std::span<const iovec> /*from*/) override {
    throw absence();
  }

  std::string path_;
};

}  // namespace

Task<> Device::read(std::uint64_t offset, std::span<std::byte> into) {
  iovec piece{into.data(), into.size()};
  co_await read(offset, std::span(&piece, 1));
}

Task<> Device::read(std::uint64_t offset, std::span<iovec> into) {
  while (!into.empty()) {
    const int result = co_await read_some(offset, into.first(std::min<std::size_t>(into.size(), IOV_MAX)));
    if (result == -ECANCELED) co_await Reactor::current().wait_for_workers();
    const std::size_t done = transferred(result, "read", offset);
    read_bytes_.fetch_add(done, std::memory_order_relaxed);
    into = skip_bytes(into, done);
    offset += done;
  }
}

Task<> Device::write(std::uint64_t offset, std::span<iovec> from) {
  while (!from.empty()) {
    const int result = co_await write_some(offset, from.first(std::min<std::size_t>(from.size(), IOV_MAX)));
    if (result == -ECANCELED) co_await Reactor::current().wait_for_workers();
    const std::size_t done = transferred(result, "write", offset);
    written_bytes_.fetch_add(done, std::memory_order_relaxed);
    from = skip_bytes(from, done);
    offset += done;
  }
}

void Device::sync() {
  const Lock lock(syncing_);
  try {
    if (!sync_failure_) sync_once();
  } catch (const Error&) {
    sync_failure_ = std::current_exception();
  }
  if (sync_failure_) std::rethrow_exception(sync_failure_);
}

std::size_t Device::transferred(int result, std::string_view verb, std::uint64_t offset) const {
  if (Reactor::may_be_repeated(result)) return 0;
  if (result < 0) throw Error::system(-result, "cannot {} device {} at byte {}", verb, path(), offset);
  if (result == 0) throw Error(EIO, "cannot {} device {} at byte {}: it ends there", verb, path(), offset);
  return static_cast<std::size_t>(result);
}

std::unique_ptr<Device> make_absent_device(std::string path) {
  return std::make_unique<AbsentDevice>(std::move(path));
}

std::unique_ptr<Device> DeviceOpener::open(const std::string& path, IfMissing if_missing) {
  struct stat status {};
  const bool exists = stat(path.c_str(), &status) == 0;
  const bool is_block = exists && S_ISBLK(status.st_mode);
  if (exists && !is_block && !S_ISREG(status.st_mode)) {
    throw Error(EINVAL, "device {} is neither a file nor a block device", path);
  }
  // On a block device, O_EXCL fails if it is mounted or claimed.
  const bool writes = access_ == Access::write;
  const int flags = (writes ? O_RDWR : O_RDONLY) | O_CLOEXEC |
                    (is_block && access_ != Access::peek ? O_EXCL : 0) |
                    (writes && !exists && if_missing == IfMissing::create ? O_CREAT | O_EXCL : 0);
  FileDescriptor file;
  const bool claimed = claim_patiently([&] {
    if (!file) file = FileDescriptor(::open(path.c_str(), flags, 0600));
    if (!file && errno == EROFS)
      throw Error(EROFS, "device {} cannot be written to; \"sladed --read-only\" reads such a pool", path);
    if (!file && errno != EBUSY) throw Error::system(errno, "cannot open device {}", path);
    return file && (is_block || access_ == Access::peek ||
                    flock(file.get(), (writes ? LOCK_EX : LOCK_SH) | LOCK_NB) == 0);
  });
  if (!claimed)
    throw Error(EBUSY,
                "device {} is mounted, in use by another process, or listed twice; a copy of this pool, or "
                "its original, may have it open",
                path);
  if (fcntl(file.get(), F_SETFL, O_DIRECT) != 0) {
    log::warning("device {} does not support direct I/O, so the page cache will hold its data", path);
  }
  if (!exists) sync_directory(std::filesystem::path(path).parent_path());
  return std::make_unique<FileDevice>(path, std::move(file), !is_block);
}

std::unique_ptr<Device> DeviceOpener::open_for_durable_writes(const std::string& path) {
  invariant(access_ == Access::write, "only an opener that may write does");
  FileDescriptor file(::open(path.c_str(), O_RDWR | O_DSYNC | O_CLOEXEC));
  if (!file) throw Error::system(errno, "cannot open {}", path);
  // A file system may refuse direct I/O, or accept it only in larger units. The writes are then just slower.
  fcntl(file.get(), F_SETFL, O_DIRECT);
  const Buffer probe = Buffer::from_heap(1);
  if (pread(file.get(), probe.bytes().data(), block_bytes, 0) < 0) fcntl(file.get(), F_SETFL, 0);
  return std::make_unique<FileDevice>(path, std::move(file), true);
}

void append_piece(std::vector<iovec>& pieces, std::span<std::byte> bytes) {
  if (!pieces.empty() &&
      static_cast<std::byte*>(pieces.back().iov_base) + pieces.back().iov_len == bytes.data()) {
    pieces.back().iov_len += bytes.size();
  } else if (!bytes.empty()) {
    pieces.push_back({bytes.data(), bytes.size()});
  }
}

std::span<iovec> skip_bytes(std::span<iovec> pieces, std::size_t bytes) {
  while (!pieces.empty() && bytes >= pieces.front().iov_len) {
    bytes -= pieces.front().iov_len;
    pieces = pieces.subspan(1);
  }
  if (bytes > 0) {
    pieces.front().iov_base = static_cast<std::byte*>(pieces.front().iov_base) + bytes;
    pieces.front().iov_len -= bytes;
  }
  return pieces;
}

}  // namespace slade
