#pragma once

#include <memory>
#include <vector>

#include "core/store/device_options.h"

namespace slade {

class Metadata;
class PoolDirectory;
class Reactor;

// By place.
std::vector<format::DeviceRecord> read_device_records(const Metadata& metadata);

// The pool's devices, by place, each proven by its label to be what it should be.
class DeviceSet {
 public:
  struct Member {
    std::unique_ptr<Device> device;
    format::DeviceRecord record;
    // The most data that it may hold. Below its size if the settings have lowered it.
    std::uint64_t capacity_blocks = 0;
  };

  // Labels the devices of a new pool. If any of them holds data, it refuses and writes to none.
  static DeviceSet create(PoolDirectory& directory, const DeviceOptions& options, Reactor& reactor);
  // Refuses, naming each device that is missing, swapped, foreign or cut short, and writes to none.
  static DeviceSet open(const PoolDirectory& directory, const DeviceOptions& options,
                        const std::vector<format::DeviceRecord>& records, Reactor& reactor);

  [[nodiscard]] const std::vector<Member>& members() const { return members_; }
  // Throws if metadata names a device that the pool does not have.
  [[nodiscard]] Device& at(std::uint32_t place) const;
  [[nodiscard]] std::uint64_t capacity_blocks() const;
  // hdd if any member is one.
  [[nodiscard]] format::Medium medium() const;

 private:
  std::vector<Member> members_;
};

}  // namespace slade
