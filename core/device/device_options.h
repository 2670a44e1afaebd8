#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <vector>

#include "core/format/records.h"
#include "core/io/device.h"
#include "core/io/disk_space.h"

namespace slade {

struct DeviceSpec {
  std::filesystem::path path;  // absolute
  std::optional<std::uint64_t> size_bytes;
  format::Medium medium = format::Medium::ssd;
  format::Tier tier = format::Tier::capacity;
  // Nobody chose the size, so it gives way to what the device can have and to what it holds.
  bool has_default_size = false;
};

struct DeviceOptions {
  // What the record of a remote device has for a path.
  static constexpr const char* remote_path = "ceph";
  // None means those that the pool remembers; for a new pool, the built-in file store.
  std::vector<DeviceSpec> specs;
  std::optional<std::uint64_t> built_in_capacity_bytes;
  std::shared_ptr<DeviceOpener> opener = std::make_shared<DeviceOpener>();
  std::shared_ptr<DiskSpace> space = std::make_shared<DiskSpace>();
  // Uses devices that another directory may own.
  bool adopts_devices = false;
  // Uses devices that are of another moment than the metadata.
  bool accepts_mismatch = false;
  // Devices that are to leave the pool, by where they were last seen: those that are not even to be opened,
  // and those that may still be read.
  std::vector<std::filesystem::path> dead{};
  std::vector<std::filesystem::path> failing{};
  // If set, it takes the place of the built-in file store, and `specs` can only be caches.
  std::shared_ptr<Device> remote{};
};

}  // namespace slade
