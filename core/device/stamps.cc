#include "core/device/stamps.h"

#include <fmt/chrono.h>

#include <cstring>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/device/pool_directory.h"
#include "core/device/unstamped.h"
#include "core/io/buffer_pool.h"
#include "core/io/device.h"
#include "core/io/file_identity.h"
#include "core/io/reactor.h"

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

}  // namespace

Stamp read_stamp(Device& device, Reactor& reactor) {
  const Buffer block = Buffer::from_heap(1);
  Stamp newest;
  for (std::uint64_t turn = 0; turn < Stamp::blocks; ++turn) {
    try {
      reactor.run(device.read(stamps_offset + turn * block_bytes, block.bytes()));
      Stamp stamp = format::decode_stamp(block.bytes()).value_or(Stamp());
      if (stamp.time > newest.time) newest = std::move(stamp);
    } catch (const Error& error) {
      log::warning("a stamp is unreadable: {}", error.what());
    }
  }
  return newest;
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
  if (stamp.time == 0 && record.stamp == 0 && unstamped::has_outlived_metadata(device.path(), directory)) {
    return fmt::format("device {} is newer than the metadata in {}: it was written to after that was copied",
                       device.path(), directory.metadata_path().string());
  }
  if (stamp.time == record.stamp || (stamp.time != 0 && stamp.time == record.next_stamp)) return std::nullopt;
  return fmt::format("device {} is {} than the metadata in {}: it is of {}, and the metadata of {}",
                     device.path(), stamp.time > record.stamp ? "newer" : "older",
                     directory.metadata_path().string(), moment(stamp.time), moment(record.stamp));
}

}  // namespace slade
