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
    std::shared_ptr<DiskSpace> space;
    DeviceSet& devices;
    SpaceAllocator& allocator;
    Headroom& headroom;
    Journal& journal;
    FailureState& failure;
    Reactor& reactor;
  };

  explicit DeviceChanger(Parts parts) : parts_(std::move(parts)) {}

  // The device must be blank. A missing file is created, if a size is given. One that is leaving or missing
  // is taken back instead.
  void add(const DeviceSpec& spec);
  // With no size, the device is taken to have been enlarged already, and all of it is used.
  void grow(const std::filesystem::path& path, std::optional<std::uint64_t> size_bytes);
  // Nothing more is written to the device, unless the others lack the room for all, and it is refused. That
  // leaves out `disposable_blocks` of what is in use. Both may be repeated.
  DeviceId begin_removal(const std::filesystem::path& path, std::uint64_t disposable_blocks);
  // The new device joins in the same commit, with the tier and the kind of the old.
  DeviceId begin_replacement(const std::filesystem::path& path, DeviceSpec successor,
                             std::uint64_t disposable_blocks);
  // Lets the device go if nothing lies on it, and returns whether it has gone.
  bool finish_removal(DeviceId place);

  // Gives every device that is online a new stamp, after which no earlier copy of the metadata or of a device
  // fits the rest. A failure makes the pool read-only.
  void renew_stamps();

 private:
  using State = format::DeviceState;
  using Members = std::map<DeviceId, DeviceMember>;

  void require_local() const;
  // The device at that path, or else the last that was.
  [[nodiscard]] std::optional<DeviceId> find(const std::filesystem::path& path) const;
  [[nodiscard]] DeviceId place_of(const std::filesystem::path& path) const;
  void require_room_without(DeviceId place, const DeviceMember* successor,
                            std::uint64_t disposable_blocks) const;
  [[nodiscard]] Members departure_of(DeviceId place) const;
  void commit_states(const Members& members) ABSL_EXCLUSIVE_LOCKS_REQUIRED(changing_);
  void commit_records(const std::map<DeviceId, DeviceMember>& members)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(changing_);
  void stamp_devices() ABSL_EXCLUSIVE_LOCKS_REQUIRED(changing_);
  void offer_space(DeviceId place, const DeviceMember& member) ABSL_EXCLUSIVE_LOCKS_REQUIRED(changing_);

  const Parts parts_;
  Mutex changing_;
};

}  // namespace slade
