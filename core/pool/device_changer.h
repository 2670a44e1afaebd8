#pragma once

#include "core/device/device_set.h"
#include "core/device/headroom.h"
#include "core/device/pool_directory.h"
#include "core/device/space_allocator.h"
#include "core/io/reactor.h"
#include "core/journal/journal.h"

namespace slade {

// Changes the devices of a running pool. Each call blocks until it is durable. Thread-safe.
class DeviceChanger {
 public:
  struct Parts {
    const PoolDirectory& directory;
    std::shared_ptr<DeviceOpener> opener;
    DeviceSet& devices;
    SpaceAllocator& allocator;
    Headroom& headroom;
    Journal& journal;
    FailureState& failure;
    Reactor& reactor;
  };

  explicit DeviceChanger(Parts parts) : parts_(std::move(parts)) {}

  // The device must be blank. A missing file is created, if a size is given.
  void add(const DeviceSpec& spec);
  // With no size, the device is taken to have been enlarged already, and all of it is used.
  void grow(const std::filesystem::path& path, std::optional<std::uint64_t> size_bytes);
  // Gives every device a new stamp, after which no earlier copy of the metadata or of a device fits the rest.
  // A failure makes the pool read-only.
  void renew_stamps();

 private:
  void require_local() const;
  void commit_records(const std::map<DeviceId, DeviceMember>& members)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(changing_);
  void stamp_devices() ABSL_EXCLUSIVE_LOCKS_REQUIRED(changing_);
  void offer_space(DeviceId place, const DeviceMember& member) ABSL_EXCLUSIVE_LOCKS_REQUIRED(changing_);

  const Parts parts_;
  Mutex changing_;
};

}  // namespace slade
