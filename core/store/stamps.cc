#include "core/store/stamps.h"

#include <fmt/chrono.h>

#include <cstring>

#include "core/io/buffer_pool.h"
#include "core/io/device.h"
#include "core/io/file_identity.h"
#include "core/io/reactor.h"
#include "core/store/pool_directory.h"

namespace slade {
namespace {

namespace fs = std::filesystem;
using format::Stamp;

constexpr std::uint64_t stamps_offset = Stamp::first_block * block_bytes;

std::string moment(std::uint64_t stamp_time) {
  if (stamp_time == 0) return "format version 1";
  return fmt::format("{:%F %T}.{:03}", fmt::localtime(static_cast<std::time_t>(stamp_time / 1'000'000)),
                     stamp_time / 1000 % 1000);
}

// A link to a file elsewhere is not the directory's own, since a copy has the same link.
bool lies_only_in(const PoolDirectory& directory, const fs::path& device) {
  std::error_code ignored;
  return directory.way_to(fs::canonical(device, ignored)) && fs::is_regular_file(device, ignored) &&
         fs::hard_link_count(device, ignored) == 1;
}

std::optional<fs::path> twin_above(const fs::path& file, const PoolDirectory& directory) {
  for (fs::path above = file.parent_path(); above.has_relative_path(); above = above.parent_path()) {
    if (directory.has_twin_at(above)) return above;
  }
  return std::nullopt;
}

// What has become of the directory that a stamp names.
struct Owner {
  enum class Fate { has_no_rival_claim, is_elsewhere, is_unknown };
  Fate fate;
  fs::path path{};
};

Owner find_owner(const Stamp& stamp, const PoolDirectory& directory) {
  using enum Owner::Fate;
  const bool is_in_place = lasting_identity(stamp.directory) == stamp.directory_identity;
  // First, since a clone of its whole file system has its identity too.
  if (is_in_place && directory.has_twin_at(stamp.directory)) return {is_elsewhere, stamp.directory};
  if (lasting_identity(directory.path()) == stamp.directory_identity) return {has_no_rival_claim};
  const FoundDirectory found = is_in_place ? FoundDirectory{false, stamp.directory}
                                           : find_by_handle(stamp.directory_handle, stamp.directory);
  if (!found.path.empty() && directory.has_twin_at(found.path)) return {is_elsewhere, found.path};
  std::error_code failure;
  const bool is_emptied = !found.path.empty() && !fs::exists(found.path / "identity", failure) && !failure;
  const bool is_replaced =
      stamp.host == host_identity() && fs::equivalent(stamp.directory, directory.path(), failure);
  return {found.is_deleted || is_emptied || is_replaced ? has_no_rival_claim : is_unknown, stamp.directory};
}

// A device of format version 1 names no owner. But a copy that keeps times has files that were made after
// they were last changed, and a device that was copied with them is newer than that change too.
std::optional<std::string> guess_other_owner(const fs::path& device, const PoolDirectory& directory) {
  std::error_code ignored;
  if (lies_only_in(directory, device)) return std::nullopt;
  if (const std::optional<fs::path> twin = twin_above(fs::canonical(device, ignored), directory))
    return "the pool in " + twin->string();
  const FileTimes current = times_of(directory.metadata_path() / "CURRENT");
  if (current.made <= current.changed) return std::nullopt;
  std::chrono::nanoseconds last_change{};
  for (const fs::path& file : fs::directory_iterator(directory.metadata_path(), ignored))
    last_change = std::max(last_change, times_of(file).changed);
  if (fs::is_regular_file(device, ignored) && times_of(device).made >= last_change) return std::nullopt;
  return "the pool that this one was copied from";
}

std::optional<std::string> name_other_owner(const fs::path& device, const Stamp& stamp,
                                            const PoolDirectory& directory) {
  if (stamp.time == 0) return guess_other_owner(device, directory);
  const Owner owner = find_owner(stamp, directory);
  if (owner.fate == Owner::Fate::has_no_rival_claim) return std::nullopt;
  const bool is_known = owner.fate == Owner::Fate::is_elsewhere;
  if (lasting_identity(device) != stamp.device_identity) {
    // It is another file than the owner had. Unless that one has been moved here, the owner does not need it.
    if (!is_known || lies_only_in(directory, device) ||
        lasting_identity(stamp.device_path) == stamp.device_identity)
      return std::nullopt;
  }
  return fmt::format("the pool {} {}", is_known ? "in" : "that was last in", owner.path.string());
}

}  // namespace

Stamp read_stamp(Device& device, Reactor& reactor) {
  const Buffer both = Buffer::from_heap(Stamp::blocks);
  reactor.run(device.read(stamps_offset, both.bytes()));
  const Stamp first = format::decode_stamp(both.block(0)).value_or(Stamp());
  const Stamp second = format::decode_stamp(both.block(1)).value_or(Stamp());
  return first.time > second.time ? first : second;
}

void write_stamp(Device& device, const format::DeviceRecord& record, const PoolDirectory& directory,
                 Reactor& reactor) {
  std::error_code ignored;
  const Stamp stamp{record.next_stamp,
                    host_identity(),
                    fs::canonical(directory.path(), ignored),
                    lasting_identity(directory.path()),
                    handle_of(directory.path()),
                    device.path(),
                    lasting_identity(device.path())};
  const Buffer both = Buffer::from_heap(Stamp::blocks);
  std::memset(both.bytes().data(), 0, both.bytes().size());
  const std::uint64_t turn = stamp.time % Stamp::blocks;
  format::encode_stamp(stamp, both.block(turn));
  // The first time, both blocks are written, so that a full file system never has to find room for one.
  const bool is_first = record.stamp == 0;
  const std::span<std::byte> bytes = is_first ? both.bytes() : both.block(turn);
  iovec piece{bytes.data(), bytes.size()};
  reactor.run(device.write(stamps_offset + (is_first ? 0 : turn * block_bytes), {&piece, 1}));
  device.sync();
}

std::uint64_t stamp_after(std::uint64_t time) {
  const auto now =
      std::chrono::floor<std::chrono::microseconds>(std::chrono::system_clock::now().time_since_epoch());
  const std::uint64_t later = std::max(static_cast<std::uint64_t>(now.count()), time + 1);
  return later + ((later - time) % Stamp::blocks == 0 ? 1 : 0);
}

std::optional<std::string> find_mismatch(const Device& device, const Stamp& stamp,
                                         const format::DeviceRecord& record, const PoolDirectory& directory) {
  if (stamp.time == record.stamp || (stamp.time != 0 && stamp.time == record.next_stamp)) return std::nullopt;
  return fmt::format("device {} is {} than the metadata in {}: it is of {}, and the metadata of {}",
                     device.path(), stamp.time > record.stamp ? "newer" : "older",
                     directory.metadata_path().string(), moment(stamp.time), moment(record.stamp));
}

std::optional<std::string> find_other_owner(const Device& device, const Stamp& stamp,
                                            const PoolDirectory& directory) {
  const std::optional<std::string> owner = name_other_owner(device.path(), stamp, directory);
  if (!owner) return std::nullopt;
  return fmt::format("device {} belongs to {}, of which this directory is a copy", device.path(), *owner);
}

fs::path path_of_device(const format::DeviceRecord& record, const PoolDirectory& directory) {
  fs::path recorded = (directory.path() / record.path).lexically_normal();
  if (record.stamp != 0 || directory.way_to(recorded)) return recorded;
  // Format version 1 has whole paths even for files in the pool's directory, which may since have been copied
  // or moved.
  std::error_code ignored;
  const std::optional<fs::path> twin = twin_above(recorded, directory);
  if (!twin && fs::exists(recorded, ignored)) return recorded;
  for (fs::path above = twin.value_or(recorded.parent_path()); above.has_relative_path();
       above = above.parent_path()) {
    fs::path own = directory.path() / recorded.lexically_relative(above);
    if (fs::exists(own, ignored)) return own;
  }
  return recorded;
}

}  // namespace slade
