#include "tools/sladectl/pool_commands.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>
#include <unistd.h>

#include <iostream>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/text.h"
#include "core/base/units.h"
#include "core/io/file_identity.h"
#include "core/volume/names.h"
#include "tools/sladectl/attach/attach.h"
#include "tools/sladectl/daemon_client.h"
#include "tools/sladectl/health_commands.h"
#include "tools/sladectl/reports.h"

namespace slade::ctl {
namespace {

Json stats_of(const std::filesystem::path& pool) {
  return ask_daemon(pool, {{"command", "stats"}});
}

Json summary_of(const std::filesystem::path& pool) {
  return ask_daemon(pool, {{"command", "stats"}, {"volumes", false}});
}

// Null if there is none; the command itself then reports that.
Json find_volume(const std::filesystem::path& pool, const std::string& name) {
  const Json stats = stats_of(pool);
  for (const Json& volume : volumes_and_snapshots(stats)) {
    if (volume.at("name") == name) return volume;
  }
  return {};
}

Json device_request(const char* command, const std::string& path, std::optional<std::uint64_t> size_bytes) {
  Json request{{"command", command}, {"path", std::filesystem::absolute(path).string()}};
  if (size_bytes) request["size_bytes"] = *size_bytes;
  return request;
}

void see_device_off(const PoolCommands& commands, Json request, bool discard_lost) {
  if (discard_lost)
    commands.confirm("Give up the blocks that cannot be read, so that only a replica can bring them back?");
  request["discard_lost"] = discard_lost;
  ask_daemon_with_progress(commands.pool, request, "Moving");
  const std::string path = request.at("path");
  if (request.contains("new_path") && is_same_path(path, request.at("new_path").get<std::string>())) {
    std::cout << fmt::format("The new device at {} has taken the old one's place.\n", printable(path));
  } else {
    std::cout << fmt::format("The pool no longer needs {}. If the settings list it, take it out.\n",
                             printable(path));
  }
}

bool should_ask(const PoolCommands& commands) {
  return !commands.assume_yes && isatty(STDIN_FILENO) == 1;
}

}  // namespace

void report_moved_snapshots(const Json& result) {
  if (!result.contains("moved_snapshots")) return;
  std::cerr << "sladectl: another domain had left snapshots under that name; they are now called "
            << printable(result.at("moved_snapshots").get<std::string>()) << "@...\n";
}

Json PoolCommands::change(Json request) const {
  if (force) request["force"] = true;
  Json result = ask_daemon(pool, request);
  report_moved_snapshots(result);
  return result;
}

bool PoolCommands::confirm(const std::string& question) const {
  if (!should_ask(*this)) return assume_yes;
  std::cerr << question << " [y/N] " << std::flush;
  std::string line;
  std::getline(std::cin, line);
  const std::string answer = absl::AsciiStrToLower(absl::StripAsciiWhitespace(line));
  if (answer != "y" && answer != "yes") throw Error(ECANCELED, "nothing was changed");
  return true;
}

void PoolCommands::create_volume(const std::string& name, std::uint64_t size_bytes,
                                 const std::string& domain) const {
  change({{"command", "volume-create"}, {"name", name}, {"size_bytes", size_bytes}, {"domain", domain}});
}

void PoolCommands::list_volumes() const {
  const Json stats = stats_of(pool);
  std::cout << (json ? stats.at("volumes").dump(2) + '\n' : volume_list_report(stats));
}

void PoolCommands::resize_volume(const std::string& name, std::uint64_t size_bytes) const {
  const Json volume = should_ask(*this) ? find_volume(pool, name) : Json();
  if (!volume.is_null() && size_bytes < volume.at("size_bytes")) {
    confirm(fmt::format("Shrink volume {} from {} to {}, and lose what lies beyond?", name,
                        format_size(volume.at("size_bytes")), format_size(size_bytes)));
  }
  const Json request{{"command", "volume-resize"}, {"name", name}, {"size_bytes", size_bytes}};
  prepare_attached_device(pool, request);
  change(request);
  resize_attached_device(pool, name);
}

void PoolCommands::rename_volume(const std::string& name, const std::string& new_name) const {
  change({{"command", "volume-rename"}, {"name", name}, {"new_name", new_name}});
}

void PoolCommands::delete_volume(const std::string& name) const {
  const Json volume = should_ask(*this) ? find_volume(pool, name) : Json();
  if (!volume.is_null()) {
    confirm(fmt::format("Delete {} {} and its {} of data?", kind_of(name), name,
                        format_size(volume.at("logical_blocks").get<std::uint64_t>() * block_bytes)));
  }
  change({{"command", "volume-delete"}, {"name", name}});
  if (kind_of(name) != "volume") return;
  const Json snapshots = stats_of(pool).at("snapshots");
  const auto left = std::count_if(snapshots.begin(), snapshots.end(), [&](const Json& each) {
    return volume_part(each.at("name").get_ref<const std::string&>()) == name;
  });
  if (left > 0)
    std::cout << fmt::format("The snapshots of {} remain ({}), and keep their data until they are deleted.\n",
                             name, left);
}

void PoolCommands::take_snapshot(const std::string& names, const std::string& snapshot) const {
  Json request{{"command", "volume-snapshot"}, {"name", names}, {"snapshot", snapshot}};
  if (names.find(',') != std::string::npos)
    request["names"] = std::vector<std::string>(absl::StrSplit(names, ','));
  change(request);
}

void PoolCommands::clone(const std::string& snapshot, const std::string& new_name) const {
  change({{"command", "volume-clone"}, {"name", snapshot}, {"new_name", new_name}});
}

void PoolCommands::roll_back(const std::string& snapshot) const {
  if (should_ask(*this) && kind_of(snapshot) == "snapshot" && !find_volume(pool, snapshot).is_null()) {
    confirm(
        fmt::format("Replace the contents of volume {} with those of {}?", volume_part(snapshot), snapshot));
  }
  change({{"command", "volume-rollback"}, {"name", snapshot}});
}

void PoolCommands::list_devices() const {
  const Json stats = summary_of(pool);
  std::cout << (json ? stats.at("devices").dump(2) + '\n' : device_list_report(stats));
}

void PoolCommands::add_device(const std::string& path, std::optional<std::uint64_t> size_bytes,
                              const std::string& tier, const std::string& kind) const {
  confirm(fmt::format("Add {} to the pool?", printable(path)));
  Json request = device_request("device-add", path, size_bytes);
  request.update({{"tier", tier}, {"kind", kind}});
  ask_daemon(pool, request);
}

void PoolCommands::grow_device(const std::string& path, std::optional<std::uint64_t> size_bytes) const {
  ask_daemon(pool, device_request("device-grow", path, size_bytes));
}

void PoolCommands::remove_device(const std::string& path, bool discard_lost) const {
  see_device_off(*this, device_request("device-remove", path, std::nullopt), discard_lost);
}

void PoolCommands::replace_device(const std::string& path, const std::string& new_path,
                                  std::optional<std::uint64_t> size_bytes, bool discard_lost) const {
  confirm(fmt::format("Add {} to the pool, in the place of {}?", printable(new_path), printable(path)));
  Json request = device_request("device-replace", path, size_bytes);
  request["new_path"] = std::filesystem::absolute(new_path).string();
  see_device_off(*this, request, discard_lost);
}

void PoolCommands::show_stats() const {
  const Json stats = stats_of(pool);
  std::cout << (json ? stats.dump(2) + '\n' : stats_report(stats));
}

void PoolCommands::check(bool repair, bool discard_lost, bool adopts_devices) const {
  if (discard_lost) confirm("Give up for good whatever is lost, so that it reads as zeros?");
  check_pool(pool, repair, discard_lost, adopts_devices);
}

void PoolCommands::optimize(bool is_deep) const {
  const auto merged = [](const Json& stats) {
    return stats.at("pool").at("post_deduplicated_blocks").get<std::uint64_t>();
  };
  const Json before = summary_of(pool);
  const Json outcome =
      ask_daemon_with_progress(pool, {{"command", "optimize"}, {"deep", is_deep}}, "Optimizing");
  const Json after = summary_of(pool);
  std::cout << fmt::format(
      "Merged {} of duplicates. The pool stores {} in {}.\n",
      format_size((merged(after) - merged(before)) * block_bytes),
      format_size(after.at("pool").at("stored_blocks").get<std::uint64_t>() * block_bytes),
      format_size(after.at("pool").at("used_bytes")));
  const auto size_of = [&](const char* key) {
    return after.at("pool").value(key, std::uint64_t{0}) * block_bytes;
  };
  if (size_of("delta_blocks") > 0)
    std::cout << fmt::format("{} of the stored data is kept as segments of other blocks.\n",
                             format_size(size_of("delta_blocks")));
  if (size_of("orphan_blocks") > 0)
    std::cout << fmt::format("Those still refer to {} of deleted data.\n",
                             format_size(size_of("orphan_blocks")));
  if (is_deep && !outcome.value("deep", false)) {
    std::cerr << "sladectl: nothing was recompressed, because "
              << (after.at("pool").contains("segments") ? "compression is none"
                                                        : "the running sladed is too old for --deep")
              << '\n';
  }
  if (outcome.contains("lacked_room")) {
    std::cerr
        << "sladectl: some work is left, because there was no room to move data into; free some space, or "
           "add or grow a device, and optimize again\n";
  }
}

}  // namespace slade::ctl
