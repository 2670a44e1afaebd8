#include "vhost-frontend/shared_mapping.h"

#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <mutex>

#include "core/base/error.h"

namespace slade::vhost {
namespace {

// The signal handler reads these without a lock.
struct Watch {
  std::atomic<std::byte*> first = nullptr;  // set last, and cleared first
  std::atomic<std::size_t> size = 0;
  std::atomic<std::atomic<bool>*> has_shrunk = nullptr;  // null while the place is free
};

// Half of what Linux allows a process by default.
constinit std::array<Watch, 32'768> watches;
struct sigaction earlier_action;

void on_bus_error(int signal, siginfo_t* info, void* /*context*/) {
  const int saved_errno = errno;
  const auto address = reinterpret_cast<std::uintptr_t>(info->si_addr);
  for (const Watch& watch : watches) {
    std::byte* const first = watch.first;
    const std::size_t size = watch.size;
    if (info->si_code <= 0 || first == nullptr || address - reinterpret_cast<std::uintptr_t>(first) >= size ||
        watch.first != first)
      continue;
    *watch.has_shrunk = true;
    // Not through the library, whose function the sanitizers replace.
    if (syscall(SYS_mmap, first, size, PROT_READ | PROT_WRITE,
                MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0) == -1)
      break;
    errno = saved_errno;
    return;
  }
  sigaction(signal, &earlier_action, nullptr);
  raise(signal);
}

void catch_bus_errors() {
  struct sigaction action {};
  action.sa_sigaction = on_bus_error;
  action.sa_flags = SA_SIGINFO;
  sigaction(SIGBUS, &action, &earlier_action);
}

std::uint64_t page_bytes_of(int file) {
  struct statfs system {};
  const bool is_huge = fstatfs(file, &system) == 0 && system.f_type == HUGETLBFS_MAGIC;
  return static_cast<std::uint64_t>(is_huge ? system.f_bsize : getpagesize());
}

void require_within(int file, std::uint64_t offset, std::uint64_t size) {
  struct stat status {};
  if (fstat(file, &status) != 0 || !S_ISREG(status.st_mode))
    throw Error(EINVAL, "shared memory must be a memfd or a regular file");
  const auto file_bytes = static_cast<std::uint64_t>(status.st_size);
  if (size == 0 || offset > file_bytes || size > file_bytes - offset)
    throw Error(EINVAL, "{} bytes at {} are not within their file of {} bytes", size, offset, file_bytes);
}

}  // namespace

SharedMapping::SharedMapping(int file, std::uint64_t offset, std::uint64_t size,
                             std::atomic<bool>& has_shrunk) {
  static std::once_flag once;
  std::call_once(once, catch_bus_errors);
  require_within(file, offset, size);
  const std::uint64_t page = page_bytes_of(file);
  const std::uint64_t lead = offset % page;
  const std::uint64_t length = (lead + size + page - 1) / page * page;
  void* const first = mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_NORESERVE, file,
                           static_cast<off_t>(offset - lead));
  if (first == MAP_FAILED) throw Error::system(errno, "cannot map {} bytes of shared memory", size);
  madvise(first, length, MADV_DONTDUMP);
  pages_ = {static_cast<std::byte*>(first), length};
  bytes_ = pages_.subspan(lead, size);

  for (Watch& watch : watches) {
    if (std::atomic<bool>* none = nullptr; watch.has_shrunk.compare_exchange_strong(none, &has_shrunk)) {
      watch.size = length;
      watch.first = pages_.data();
      return;
    }
    ++watch_;
  }
  munmap(first, length);
  throw Error(ENOMEM, "all guests together have {} regions of memory, which is the most", watches.size());
}

SharedMapping::~SharedMapping() {
  watches[watch_].first = nullptr;
  watches[watch_].has_shrunk = nullptr;
  munmap(pages_.data(), pages_.size());
}

}  // namespace slade::vhost
