#include "core/journal/redo_ring.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <atomic>
#include <bit>
#include <cstring>

#include "core/base/error.h"
#include "core/format/map_shape.h"
#include "core/io/file_identity.h"

namespace slade {
namespace {

constexpr std::uint64_t record_header_bytes = RedoRing::Record::header_bytes;
constexpr std::uint64_t largest_record_bytes =
    record_header_bytes + RedoRing::Record::most_data_blocks * block_bytes;
constexpr std::uint64_t backing_step_bytes = 2 * mib;
static_assert(largest_record_bytes <= backing_step_bytes);

template <class T>
void publish(T& place, T value) {
  std::atomic_ref(place).store(value, std::memory_order_release);
}

void require_sound_ring(bool holds) {
  if (!holds) throw Error(Cause::damage, "the redo log is malformed");
}

}  // namespace

RedoRing::RedoRing(FileDescriptor file, std::uint64_t file_bytes)
    : file_(std::move(file)), ring_bytes_(file_bytes - Header::bytes), usable_bytes_(ring_bytes_) {
  void* memory = mmap(nullptr, file_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file_.get(), 0);
  if (memory == MAP_FAILED) throw Error::system(errno, "cannot map the redo log");
  mapping_ = {static_cast<std::byte*>(memory), file_bytes};
}

RedoRing::~RedoRing() {
  munmap(mapping_.data(), mapping_.size());
}

std::unique_ptr<RedoRing> RedoRing::create(const std::filesystem::path& file, std::uint64_t bytes,
                                           const std::filesystem::path& pool) {
  const std::uint64_t file_bytes =
      Header::bytes + std::max<std::uint64_t>(bytes / backing_step_bytes, 1) * backing_step_bytes;
  FileDescriptor made(::open(file.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!made) throw Error::system(errno, "cannot create {}", file.string());
  if (flock(made.get(), LOCK_EX) != 0 || ftruncate(made.get(), static_cast<off_t>(file_bytes)) != 0 ||
      fallocate(made.get(), 0, 0, Header::bytes + backing_step_bytes) != 0) {
    const int cause = errno;
    unlink(file.c_str());
    throw Error::system(cause, "cannot find room for {}", file.string());
  }
  std::unique_ptr<RedoRing> ring(new RedoRing(std::move(made), file_bytes));
  ring->backed_bytes_ = backing_step_bytes;
  pool.native().copy(ring->header().pool.data(), ring->header().pool.size() - 1);
  boot_id().copy(ring->header().boot.data(), ring->header().boot.size() - 1);
  publish(ring->header().magic, Header::expected_magic);
  return ring;
}

std::unique_ptr<RedoRing> RedoRing::open(const std::filesystem::path& file, unsigned other_owner) {
  struct stat status {};
  const auto is_ours = [&] { return status.st_uid == geteuid() || status.st_uid == other_owner; };
  if (lstat(file.c_str(), &status) != 0 || !is_ours()) return nullptr;
  FileDescriptor found(::open(file.c_str(), O_RDWR | O_NOFOLLOW | O_CLOEXEC));
  if (!found) throw Error::system(errno, "cannot open {}", file.string());
  if (fstat(found.get(), &status) != 0 || !is_ours() || flock(found.get(), LOCK_SH | LOCK_NB) != 0)
    return nullptr;
  const auto file_bytes = static_cast<std::uint64_t>(status.st_size);
  require_sound_ring(file_bytes > Header::bytes && (file_bytes - Header::bytes) % backing_step_bytes == 0);
  std::unique_ptr<RedoRing> ring(new RedoRing(std::move(found), file_bytes));
  require_sound_ring(ring->header().magic == Header::expected_magic && ring->header().pool.back() == '\0' &&
                     ring->header().boot.back() == '\0');
  // On a disk, a power cut leaves any mixture of its pages.
  if (ring->header().boot.data() != boot_id()) return nullptr;
  return ring;
}

RedoRing::Header& RedoRing::header() const {
  return *reinterpret_cast<Header*>(mapping_.data());
}

RedoRing::Record& RedoRing::at(std::uint64_t position) const {
  return *reinterpret_cast<Record*>(&mapping_[Header::bytes + position % ring_bytes_]);
}

std::filesystem::path RedoRing::pool() const {
  return header().pool.data();
}

// Touching a page for which the file system has no room would kill the process.
bool RedoRing::back_with_memory(std::uint64_t end) {
  while (backed_bytes_ < std::min(end, ring_bytes_)) {
    const std::uint64_t first = Header::bytes + backed_bytes_;
    if (fallocate(file_.get(), 0, static_cast<off_t>(first), backing_step_bytes) != 0) {
      usable_bytes_ = backed_bytes_;
      return false;
    }
    madvise(&mapping_[first], backing_step_bytes, MADV_POPULATE_WRITE);
    backed_bytes_ += backing_step_bytes;
  }
  return true;
}

RedoRing::Record& RedoRing::append(std::uint64_t bytes, Epoch epoch) {
  Record& record = *new (&at(header().end)) Record{.bytes = bytes, .epoch = epoch};
  publish(header().end, header().end + bytes);
  return record;
}

bool RedoRing::is_deleted() const {
  struct stat status {};
  return fstat(file_.get(), &status) == 0 && status.st_nlink == 0;
}

void RedoRing::follow(const RedoRing& earlier) {
  header().last_dropped = std::max(header().last_dropped, earlier.header().last_dropped);
}

bool RedoRing::drop_committed(Epoch committed) {
  Header& ends = header();
  while (ends.oldest < ends.end) {
    Record& oldest = at(ends.oldest);
    if (std::atomic_ref(oldest.epoch).load(std::memory_order_acquire) > committed) return false;
    if ((ends.oldest + oldest.bytes) % ring_bytes_ != 0) used_ -= oldest.bytes;
    ends.last_dropped = std::max(ends.last_dropped, oldest.epoch);
    publish(ends.oldest, ends.oldest + oldest.bytes);
  }
  return true;
}

RedoRing::Record* RedoRing::add(std::size_t data_blocks, Epoch committed) {
  const Header& ends = header();
  drop_committed(committed);

  // A record always leaves room behind it for the padding that ends a lap. An empty ring starts a new lap at
  // once, so that a pool that commits often touches little memory.
  const std::uint64_t bytes = record_header_bytes + data_blocks * block_bytes;
  const std::uint64_t start = ends.end % ring_bytes_;
  const std::uint64_t reach = start + bytes + record_header_bytes;
  const auto has_room = [&](std::uint64_t more) { return ends.end + more - ends.oldest <= ring_bytes_; };
  if (start > 0 && (ends.oldest == ends.end || reach > usable_bytes_ || !back_with_memory(reach))) {
    if (!has_room(ring_bytes_ - start)) return nullptr;
    append(ring_bytes_ - start, Epoch{});
    drop_committed(committed);
  }
  if (!has_room(bytes)) return nullptr;
  used_ += bytes;
  return &append(bytes, Record::unfinished);
}

void RedoRing::for_each(Epoch committed, const std::function<void(Record&)>& visit) {
  const Header& ends = header();
  require_sound_ring(ends.oldest <= ends.end && ends.end - ends.oldest <= ring_bytes_);
  if (ends.last_dropped > committed)
    throw Error(Cause::damage, "the pool has been put back to a state from before its redo log");
  for (std::uint64_t position = ends.oldest; position < ends.end;) {
    require_sound_ring(position % record_header_bytes == 0);
    Record& record = at(position);
    require_sound_ring(record.bytes > 0 && record.bytes <= ring_bytes_ - position % ring_bytes_);
    position += record.bytes;
    if (record.epoch <= committed || record.epoch == Record::unfinished) continue;
    std::uint64_t blocks = 0;
    for (const std::uint64_t bits : record.has_data)
      blocks += static_cast<std::uint64_t>(std::popcount(bits));
    require_sound_ring(record.bytes == record_header_bytes + blocks * block_bytes &&
                       record.range.first < record.range.end &&
                       raw(record.range.end) <= most_volume_bytes / block_bytes &&
                       (blocks == 0 || record.range.count() <= Record::most_data_blocks));
    visit(record);
  }
}

}  // namespace slade
