#pragma once

#include <memory>
#include <shared_mutex>
#include <vector>

#include "core/device/device_options.h"

namespace slade {

class Metadata;
class PoolDirectory;
class Reactor;

// By place.
std::vector<format::DeviceRecord> read_device_records(const Metadata& metadata);

// The pool's devices, by place, each proven by its label to be what it should be. Thread-safe.
class DeviceSet {
 public:
  // Caches of a remote pool have places from here on. No record names them.
  static constexpr DeviceId first_cache_place{1U << 31};

  struct Member {
    std::shared_ptr<Device> device;
    format::DeviceRecord record;
    // The most data that it may hold. Below its size if the settings have lowered it.
    std::uint64_t capacity_blocks = 0;
    bool has_default_size = false;
  };

  // Labels the devices of a new pool. If any of them holds data, it refuses and writes to none.
  static DeviceSet create(PoolDirectory& directory, const DeviceOptions& options, Reactor& reactor);
  // Refuses, naming each device that is missing, swapped, foreign, cut short, of another moment than the
  // metadata or, if it is opened for writing, another directory's. It then writes to none.
  static DeviceSet open(const PoolDirectory& directory, const DeviceOptions& options,
                        const std::vector<format::DeviceRecord>& records, Reactor& reactor);

  // Raises a default capacity that has fallen below what is in use, which is given by place.
  void cover(std::span<const std::uint64_t> used_blocks);

  // Vets and labels a device that is to be the next member.
  [[nodiscard]] Member prepare_addition(const PoolDirectory& directory, const DeviceSpec& spec,
                                        DeviceOpener& opener, Reactor& reactor) const;
  // Adds the next member, or updates one.
  void set(DeviceId place, Member member);

  [[nodiscard]] std::vector<Member> members() const;
  // Those that `accepts_mismatch` has let pass, as sentences.
  [[nodiscard]] const std::vector<std::string>& mismatches() const { return mismatches_; }
  [[nodiscard]] const std::vector<Member>& caches() const { return caches_; }
  [[nodiscard]] std::uint32_t count() const;
  [[nodiscard]] format::Tier tier_of(DeviceId place) const;
  [[nodiscard]] bool has_fast_tier() const;
  // Throws if metadata names a device that the pool does not have.
  [[nodiscard]] Device& at(DeviceId place) const;
  [[nodiscard]] std::uint64_t capacity_blocks() const;
  // hdd if any member of the capacity tier is one.
  [[nodiscard]] format::Medium medium() const;

 private:
  void require_fitting_stamps(const PoolDirectory& directory, const DeviceOptions& options, Reactor& reactor);
  void open_caches(const PoolDirectory& directory, const DeviceOptions& options, Reactor& reactor);

  std::vector<std::string> mismatches_;
  std::vector<Member> caches_;  // constant once it is open
  std::unique_ptr<std::shared_mutex> mutex_ = std::make_unique<std::shared_mutex>();
  std::vector<Member> members_;
};

}  // namespace slade
