#pragma once

#include <memory>
#include <vector>

#include "core/base/mutex.h"
#include "core/device/device_options.h"

namespace slade {

struct DeviceMember {
  std::shared_ptr<Device> device;
  format::DeviceRecord record;
  // The most data that it may hold. Below its size if the settings have lowered it.
  std::uint64_t capacity_blocks = 0;
  bool has_default_size = false;
};

struct OpenedDevices {
  std::vector<DeviceMember> members{};  // by place
  std::vector<DeviceMember> caches{};   // of a remote pool
  // Those that `accepts_mismatch` has let pass, as sentences.
  std::vector<std::string> mismatches{};
  bool is_remote = false;
};

// The devices of an open pool, by place. Thread-safe.
class DeviceSet {
 public:
  // Caches of a remote pool have places from here on. No record names them.
  static constexpr DeviceId first_cache_place{1U << 31};

  explicit DeviceSet(OpenedDevices opened);

  // Adds the next member, or updates one.
  void set(DeviceId place, DeviceMember member);

  [[nodiscard]] std::vector<DeviceMember> members() const;
  [[nodiscard]] const std::vector<std::string>& mismatches() const { return mismatches_; }
  [[nodiscard]] const std::vector<DeviceMember>& caches() const { return caches_; }
  [[nodiscard]] bool is_remote() const { return is_remote_; }
  [[nodiscard]] std::uint32_t count() const;
  [[nodiscard]] format::Tier tier_of(DeviceId place) const;
  [[nodiscard]] format::DeviceState state_of(DeviceId place) const;
  [[nodiscard]] bool has_fast_tier() const;
  // Whether any is missing. Cheap.
  [[nodiscard]] bool lacks_a_device() const { return lacks_a_device_; }
  // Of those that are online.
  [[nodiscard]] std::vector<std::filesystem::path> paths() const;
  // Throws if metadata names a device that the pool does not have.
  [[nodiscard]] Device& at(DeviceId place) const;
  // Of those that are online.
  [[nodiscard]] std::uint64_t capacity_blocks() const;
  // hdd if any member of the capacity tier is one.
  [[nodiscard]] format::Medium medium() const;

 private:
  const std::vector<std::string> mismatches_;
  const std::vector<DeviceMember> caches_;
  const bool is_remote_;
  mutable SharedMutex mutex_;
  std::vector<DeviceMember> members_ ABSL_GUARDED_BY(mutex_);
  // Whoever has called at() may still be using these.
  std::vector<std::shared_ptr<Device>> replaced_ ABSL_GUARDED_BY(mutex_);
  std::atomic<bool> lacks_a_device_;
};

}  // namespace slade
