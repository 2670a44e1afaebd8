#include "tools/sladectl/attach/attachment.h"

#include <fcntl.h>
#include <libnbd.h>
#include <sys/stat.h>

#include <fstream>
#include <nlohmann/json.hpp>

#include "core/error.h"
#include "core/io/files.h"
#include "nbd-frontend/protocol.h"

namespace slade::ctl {
namespace {

namespace fs = std::filesystem;

constexpr std::chrono::seconds patience_with_daemon{5};

fs::path sysfs_of(unsigned device) {
  return fmt::format("/sys/block/nbd{}", device);
}

std::optional<Attachment> attachment_of(unsigned device) {
  Attachment found{device};
  std::string mark;
  std::ifstream(sysfs_of(device) / "backend") >> mark >> found.pool_id >> found.volume_id >> found.name;
  return mark == "slade" && !found.name.empty() ? std::optional(found) : std::nullopt;
}

// Partitions are nbd0p1 and so on.
bool is_part_of(const std::string& path, const fs::path& device) {
  return path == device || path.starts_with(device.string() + "p");
}

std::optional<std::string> mount_point_on(const fs::path& device) {
  std::ifstream mounts("/proc/self/mounts");
  for (std::string source, target, rest; mounts >> source >> target && std::getline(mounts, rest);) {
    std::error_code ignored;
    if (source.starts_with("/dev/") && is_part_of(fs::canonical(source, ignored), device)) return target;
  }
  return std::nullopt;
}

// A VM that has the device open makes no exclusive claim on it, so the processes have to be searched.
std::optional<std::string> process_using(const fs::path& device) {
  std::error_code ignored;
  for (const fs::directory_entry& process : fs::directory_iterator("/proc", ignored)) {
    const std::string pid = process.path().filename();
    if (pid.find_first_not_of("0123456789") != std::string::npos || pid == std::to_string(getpid())) continue;
    for (fs::directory_iterator file(process.path() / "fd", ignored); file != fs::directory_iterator();
         file.increment(ignored)) {
      if (!is_part_of(fs::read_symlink(file->path(), ignored), device)) continue;
      std::string program;
      std::getline(std::ifstream(process.path() / "comm"), program);
      return fmt::format("{} (pid {})", program, pid);
    }
  }
  return std::nullopt;
}

}  // namespace

std::vector<Attachment> Attachment::all() {
  std::vector<Attachment> found;
  std::error_code ignored;
  for (const fs::directory_entry& entry : fs::directory_iterator("/sys/block", ignored)) {
    const std::string name = entry.path().filename();
    if (!name.starts_with("nbd")) continue;
    if (const auto attachment = attachment_of(static_cast<unsigned>(std::stoul(name.substr(3)))))
      found.push_back(*attachment);
  }
  return found;
}

std::optional<Attachment> Attachment::of_volume(const Json& volume) {
  for (const Attachment& each : all()) {
    if (volume.at("pool_id") == each.pool_id && volume.at("id") == each.volume_id) return each;
  }
  return std::nullopt;
}

std::string Attachment::label() const {
  return fmt::format("slade {} {} {}", pool_id, volume_id, name);
}

fs::path Attachment::path() const {
  return fmt::format("/dev/nbd{}", device);
}

fs::path Attachment::link() const {
  return fs::path("/dev/slade") / name;
}

bool Attachment::still_exists() const {
  const std::optional<Attachment> present = attachment_of(device);
  return present && present->label() == label();
}

std::uint64_t Attachment::attribute(const char* file) const {
  std::uint64_t value = 0;
  std::ifstream(sysfs_of(device) / file) >> value;
  return value;
}

Json Attachment::ask_about_volume(const fs::path& pool) const {
  return ask_daemon(pool, {{"command", "volume-info"}, {"pool_id", pool_id}, {"id", volume_id}},
                    patience_with_daemon);
}

// The link is made here too, so that it is there at once, and where there is no udev.
void Attachment::announce() const {
  std::error_code failure;
  const fs::path target = fs::path("..") / path().filename();
  if (mkdir(link().parent_path().c_str(), 0) == 0) chmod(link().parent_path().c_str(), 0755);
  if (fs::read_symlink(link(), failure) != target) {
    fs::remove(link(), failure);
    fs::create_symlink(target, link(), failure);
  }
  if (failure && failure != std::errc::file_exists)
    throw Error::system(failure.value(), "cannot make the link {}", link().string());
  // Opening it makes the kernel read its partition table.
  const FileDescriptor opened(open(path().c_str(), O_RDONLY | O_CLOEXEC));
  std::ofstream(sysfs_of(device) / "uevent") << "change";
}

void Attachment::follow_size(NbdDriver& driver, const Json& volume) const {
  const std::uint64_t sector_bytes = std::max<std::uint64_t>(attribute("queue/logical_block_size"), 512);
  const std::uint64_t size_bytes = volume.at("size_bytes").get<std::uint64_t>() / sector_bytes * sector_bytes;
  if (size_bytes != attribute("size") * 512) driver.resize(device, label(), size_bytes);
}

void Attachment::detach(NbdDriver& driver, bool daemon_answers) const {
  if (const std::optional<std::string> target = mount_point_on(path())) {
    throw Error(EBUSY, "cannot detach {}: it is mounted on {}", path().string(), *target);
  }
  // udev opens a device for a moment after each change.
  std::optional<std::string> user;
  FileDescriptor claim;
  const bool is_free = claim_patiently([&] {
    if (!claim) claim = FileDescriptor(open(path().c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
    if (!claim && errno != EBUSY) throw Error::system(errno, "cannot open {}", path().string());
    user = process_using(path());
    return claim && !user;
  });
  if (!is_free) {
    throw Error(EBUSY, "cannot detach {}: it is in use by {}", path().string(),
                user.value_or("a mount in another namespace, swap, or another device"));
  }
  // A writer that is blocked in close() no longer shows in /proc.
  std::uint64_t reads = 0;
  std::uint64_t writes = 0;
  std::ifstream(sysfs_of(device) / "inflight") >> reads >> writes;
  if (!daemon_answers && writes > 0)
    throw Error(EBUSY, "cannot detach {}: it has writes that wait for sladed; start that first",
                path().string());
  if (daemon_answers && attribute("ro") == 0 && fsync(claim.get()) != 0) {
    const int cause = errno;
    cut_off(driver);
    throw Error::system(cause, "{} is detached, but its last writes failed", path().string());
  }
  cut_off(driver);
  claim = {};
  // The kernel frees the device when the last user has closed it.
  claim_patiently([this] { return !still_exists(); });
}

void Attachment::cut_off(NbdDriver& driver) const {
  if (!still_exists()) return;
  driver.disconnect(device);
  std::error_code ignored;
  fs::remove(link(), ignored);
}

Connections open_connections(const Json& volume, std::size_t count) {
  Connections connections;
  const std::string name = volume.at("export");
  const std::string socket = volume.at("nbd_socket");
  while (connections.sockets.size() < count) {
    const std::unique_ptr<nbd_handle, void (*)(nbd_handle*)> handle(nbd_create(), nbd_close);
    // The kernel understands only simple replies.
    if (!handle || nbd_set_request_structured_replies(handle.get(), false) != 0 ||
        nbd_set_export_name(handle.get(), name.c_str()) != 0 ||
        nbd_connect_unix(handle.get(), socket.c_str()) != 0) {
      throw Error(EIO, "cannot open {} on {}: {}", volume.at("name").get<std::string>(), socket,
                  nbd_get_error());
    }
    FileDescriptor copy(fcntl(nbd_aio_get_fd(handle.get()), F_DUPFD_CLOEXEC, 0));
    if (!copy) throw Error::system(errno, "cannot keep a connection");
    connections.sockets.push_back(std::move(copy));
    connections.size_bytes = static_cast<std::uint64_t>(nbd_get_size(handle.get()));
    using namespace nbd::export_flag;
    connections.flags = has_flags | flush | fua | multi_conn |
                        (nbd_is_read_only(handle.get()) == 1 ? read_only : trim | write_zeroes) |
                        (nbd_is_rotational(handle.get()) == 1 ? rotational : 0);
  }
  return connections;
}

}  // namespace slade::ctl
