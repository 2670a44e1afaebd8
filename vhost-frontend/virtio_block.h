#pragma once

#include <string>

#include "core/disk/disk.h"
#include "vhost-frontend/virtqueue.h"

// What a virtio block device says of itself, and what its requests mean.
namespace slade::vhost {

std::uint64_t block_features(const DiskInfo& disk);
// Beyond these bytes, the configuration space is zeros.
std::string block_config(const DiskInfo& disk);

enum class Status : std::uint8_t { ok = 0, io_error = 1, unsupported = 2 };

class BlockRequest {
 public:
  // Throws if the chain has no room for a header and a status, so that it cannot even be refused.
  explicit BlockRequest(Chain chain);

  // Nothing if answer_without_disk() is all that it needs.
  [[nodiscard]] const std::optional<Disk::Request>& work() const { return work_; }
  // These two copy the part of its data that belongs at `offset` of the disk.
  void fetch(std::uint64_t offset, std::span<std::byte> into) const;
  void deliver(std::uint64_t offset, std::span<const std::byte> from) const;

  // These two store the status, and give how many bytes the guest is told were written.
  [[nodiscard]] std::uint32_t answer(Status status) const;
  [[nodiscard]] std::uint32_t answer_without_disk(std::string_view serial) const;

 private:
  void plan(Disk::Operation operation, std::uint64_t sector, std::uint64_t length);
  void plan_clearing(Disk::Operation operation);

  Chain chain_;
  std::optional<Disk::Request> work_;
  bool asks_for_serial_ = false;
  Status refusal_ = Status::unsupported;
};

}  // namespace slade::vhost
