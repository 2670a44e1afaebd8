#include "tools/sladectl/attach/attachment.h"

#include <absl/strings/numbers.h>
#include <fcntl.h>
#include <libnbd.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <fstream>
#include <functional>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/io/files.h"
#include "nbd-frontend/protocol.h"

namespace slade::ctl {
namespace {

namespace fs = std::filesystem;

constexpr std::chrono::seconds patience_with_daemon{5};

fs::path sysfs_of(unsigned device) {
  return fmt::format("/sys/block/nbd{}", device);
}

fs::path note_of_one_connection(unsigned device) {
  return fmt::format("/dev/.slade-nbd{}.single", device);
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

// The other processes that have a file open for which `is_wanted` holds.
std::vector<pid_t> processes_with(const std::function<bool(const std::string&)>& is_wanted) {
  std::vector<pid_t> found;
  std::error_code ignored;
  for (const fs::directory_entry& process : fs::directory_iterator("/proc", ignored)) {
    pid_t pid = 0;
    if (!absl::SimpleAtoi(process.path().filename().string(), &pid) || pid == getpid()) continue;
    for (fs::directory_iterator file(process.path() / "fd", ignored); file != fs::directory_iterator();
         file.increment(ignored)) {
      if (!is_wanted(fs::read_symlink(file->path(), ignored))) continue;
      found.push_back(pid);
      break;
    }
  }
  return found;
}

// A VM that has the device open makes no exclusive claim on it, so the processes have to be searched.
std::optional<std::string> process_using(const fs::path& device) {
  const std::vector<pid_t> users =
      processes_with([&](const std::string& file) { return is_part_of(file, device); });
  if (users.empty()) return std::nullopt;
  std::string program;
  std::getline(std::ifstream(fmt::format("/proc/{}/comm", users.front())), program);
  return fmt::format("{} (pid {})", program, users.front());
}

std::string lock_path(const std::string& name) {
  return fmt::format("/dev/.slade-{}.lock", name);
}

std::string lock_name(unsigned device, Attachment::Lock which) {
  if (which == Attachment::Lock::keepers) return fmt::format("nbd{}", device);
  return fmt::format("nbd{}-{}", device, which == Attachment::Lock::links ? "links" : "keepers");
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

void Attachment::set_attribute(const char* file, std::uint64_t value) const {
  std::ofstream(sysfs_of(device) / file) << value;
}

Attachment::InFlight Attachment::requests_in_flight() const {
  InFlight counts;
  std::ifstream(sysfs_of(device) / "inflight") >> counts.reads >> counts.writes;
  return counts;
}

std::size_t Attachment::queues() const {
  return static_cast<std::size_t>(
      std::distance(fs::directory_iterator(sysfs_of(device) / "mq"), fs::directory_iterator()));
}

Json Attachment::ask_about_volume(const fs::path& pool, const char* command) const {
  return ask_daemon(pool, {{"command", command}, {"pool_id", pool_id}, {"id", volume_id}},
                    patience_with_daemon);
}

FileDescriptor Attachment::lock(Lock which, int how) const {
  return take_lock(lock_name(device, which), how);
}

std::vector<pid_t> Attachment::keepers_of_release_1() const {
  const auto holders = [this](Lock which) {
    return processes_with(
        [path = lock_path(lock_name(device, which))](const std::string& file) { return file == path; });
  };
  std::vector<pid_t> found = holders(Lock::keepers);
  for (const pid_t later : holders(Lock::later_keepers)) std::erase(found, later);
  return found;
}

bool Attachment::has_one_connection() const {
  std::string noted;
  std::getline(std::ifstream(note_of_one_connection(device)), noted);
  return noted == label() && queues() == 1;
}

void Attachment::note_connections(std::size_t count) const {
  std::ofstream(note_of_one_connection(device)) << (count == 1 ? label() : "");
}

void Attachment::set_single_time_out(std::chrono::milliseconds time_out) const {
  set_attribute("queue/io_timeout", static_cast<std::uint64_t>(time_out.count()));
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
  if (!daemon_answers && requests_in_flight().writes > 0)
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
  // A resize that is under way has the volume open, and must not go on with the device's next user.
  claim_patiently([this] { return static_cast<bool>(lock(Lock::links, LOCK_EX | LOCK_NB)); });
}

void Attachment::cut_off(NbdDriver& driver) const {
  if (!still_exists()) return;
  driver.disconnect(device);
  std::error_code ignored;
  fs::remove(link(), ignored);
}

FileDescriptor take_lock(const std::string& name, int how) {
  const std::string path = lock_path(name);
  FileDescriptor file(open(path.c_str(), O_RDONLY | O_CREAT | O_CLOEXEC, 0600));
  if (!file) throw Error::system(errno, "only root can attach a volume: cannot open {}", path);
  return flock(file.get(), how) == 0 ? std::move(file) : FileDescriptor();
}

NbdHandle open_export(const Json& volume) {
  const std::string name = volume.at("export");
  const std::string socket = volume.at("nbd_socket");
  NbdHandle handle(nbd_create(), nbd_close);
  // The kernel understands only simple replies.
  if (!handle || nbd_set_request_structured_replies(handle.get(), false) != 0 ||
      nbd_set_export_name(handle.get(), name.c_str()) != 0 ||
      nbd_connect_unix(handle.get(), socket.c_str()) != 0) {
    throw Error(EIO, "cannot open {} on {}: {}", volume.at("name").get<std::string>(), socket,
                nbd_get_error());
  }
  return handle;
}

Connections open_connections(const Json& volume, std::size_t count) {
  Connections connections;
  while (connections.sockets.size() < count) {
    const NbdHandle handle = open_export(volume);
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
