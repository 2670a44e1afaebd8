#include "tools/sladectl/attach/attach.h"

#include <absl/strings/numbers.h>
#include <fcntl.h>
#include <sys/file.h>

#include <iostream>
#include <nlohmann/json.hpp>

#include "core/error.h"
#include "core/text.h"
#include "nbd-frontend/protocol.h"
#include "tools/sladectl/attach/keeper.h"

namespace slade::ctl {
namespace {

namespace fs = std::filesystem;

Json ask_about(const fs::path& pool, const std::string& name) {
  return ask_daemon(pool, {{"command", "volume-info"}, {"name", name}});
}

// Only root can open these, so nobody else can hold one. Empty if another process has it.
FileDescriptor take_lock(const std::string& name, int how) {
  const std::string path = fmt::format("/dev/.slade-{}.lock", name);
  FileDescriptor file(open(path.c_str(), O_RDONLY | O_CREAT | O_CLOEXEC, 0600));
  if (!file) throw Error::system(errno, "only root can attach a volume: cannot open {}", path);
  return flock(file.get(), how) == 0 ? std::move(file) : FileDescriptor();
}

// Keepers share it. A device with two has some needless work done, and no harm.
FileDescriptor take_keeper_lock(const Attachment& attachment, int how) {
  return take_lock(fmt::format("nbd{}", attachment.device), how);
}

Attachment connect_device(NbdDriver& driver, const Json& volume, const AttachOptions& options) {
  Attachment made{0, volume.at("pool_id"), volume.at("id"), volume.at("name")};
  for (const Attachment& other : Attachment::all()) {
    if (other.name != made.name) continue;
    throw Error(EEXIST,
                "{} is taken by {}, a volume of another pool or one that has been renamed; detach that first",
                made.link().string(), other.path().string());
  }
  Connections connections = open_connections(volume, options.connections);
  if (connections.size_bytes % options.sector_bytes != 0) {
    throw Error(EINVAL, "the size of {}, {} bytes, is not a multiple of the sector size", made.name,
                connections.size_bytes);
  }
  if (options.is_read_only) connections.flags |= nbd::export_flag::read_only;
  made.device =
      driver.connect(options.device.empty() ? std::nullopt : std::optional(parse_device(options.device)),
                     made.label(), connections, options.sector_bytes);
  return made;
}

void require_as_asked(const Attachment& present, const AttachOptions& options) {
  if ((options.device.empty() || parse_device(options.device) == present.device) &&
      present.attribute("queue/logical_block_size") >= options.sector_bytes &&
      (!options.is_read_only || present.attribute("ro") == 1)) {
    return;
  }
  throw Error(EEXIST, "{} is already attached, differently, as {}; detach it first", present.name,
              present.path().string());
}

Attachment find_attachment(const fs::path& pool, const std::string& wanted) {
  const std::vector<Attachment> all = Attachment::all();
  std::error_code ignored;
  if (wanted.starts_with('/')) {
    for (const Attachment& each : all) {
      if (each.path() == fs::canonical(wanted, ignored)) return each;
    }
    throw Error(ENOENT, "{} is not a device that sladectl has attached", printable(wanted));
  }
  // The daemon knows the present names. The link's name serves without it, and after a rename.
  std::optional<Json> volume;
  try {
    volume = ask_daemon(pool, {{"command", "volume-info"}, {"name", wanted}}, std::chrono::seconds(5));
  } catch (const Error&) {
    volume.reset();
  }
  for (const Attachment& each : all) {
    if (volume ? volume->at("pool_id") == each.pool_id && volume->at("id") == each.volume_id
               : each.name == wanted)
      return each;
  }
  throw Error(ENOENT, "{} is not attached", printable(wanted));
}

}  // namespace

unsigned parse_device(const std::string& path) {
  constexpr std::string_view prefix = "/dev/nbd";
  unsigned index = 0;
  if (!path.starts_with(prefix) || !absl::SimpleAtoi(path.substr(prefix.size()), &index) ||
      path != fmt::format("{}{}", prefix, index)) {
    throw Error(EINVAL, "\"{}\" is not an NBD device; write it like /dev/nbd0", printable(path));
  }
  return index;
}

void attach_volume(const fs::path& pool, const AttachOptions& options) {
  std::optional<Attachment> attachment;
  if (options.only_keeps) {
    attachment = find_attachment(pool, options.name);
  } else {
    std::string name = options.name;
    if (options.is_unit_instance) std::replace(name.begin(), name.end(), '/', '-');
    const Json volume = ask_about(pool, name);
    NbdDriver driver;
    const FileDescriptor turn = take_lock("attach", LOCK_EX);
    attachment = Attachment::of_volume(volume);
    const bool is_new = !attachment;
    if (is_new) attachment = connect_device(driver, volume, options);
    require_as_asked(*attachment, options);
    if (!is_new)
      driver.reconnect(attachment->device, attachment->label(),
                       open_connections(volume, options.connections));
    attachment->announce();
    if (!options.stays_in_foreground && (is_new || take_keeper_lock(*attachment, LOCK_EX | LOCK_NB)))
      start_keeper(pool, *attachment);
    std::cout << attachment->path().string() << std::endl;
    if (!options.stays_in_foreground) return;
  }
  const FileDescriptor sign_of_life = take_keeper_lock(*attachment, LOCK_SH);
  keep(pool, *attachment);
}

void detach_volume(const fs::path& pool, const std::string& name_or_device) {
  const Attachment attachment = find_attachment(pool, name_or_device);
  NbdDriver driver;
  bool daemon_answers = true;
  try {
    // If it has no keeper, a flush would otherwise wait for ever.
    driver.reconnect(attachment.device, attachment.label(),
                     open_connections(attachment.ask_about_volume(pool), 1));
  } catch (const Error& error) {
    if (error.code() == EPERM) throw Error(EPERM, "only root can detach a volume");
    daemon_answers = false;
  }
  attachment.detach(driver, daemon_answers);
}

void resize_attached_device(const fs::path& pool, const std::string& name) {
  if (geteuid() != 0 || Attachment::all().empty()) return;
  const Json volume = ask_about(pool, name);
  if (const std::optional<Attachment> attachment = Attachment::of_volume(volume)) {
    NbdDriver driver;
    attachment->follow_size(driver, volume);
  }
}

}  // namespace slade::ctl
