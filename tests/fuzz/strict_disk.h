#pragma once

#include "core/disk/disk.h"

namespace slade::test {

inline constexpr std::uint64_t disk_bytes = 6 * mib + 512;

// Keeps nothing, but insists on the contract of its interface.
class StrictDisk final : public Disk {
 public:
  struct Shared {
    Reactor& reactor;
    Throttle throttle{};
    Latencies latencies{};
    GuestLoad load;
    RequestCounter counter{latencies, load};
  };

  StrictDisk(Shared& shared, bool read_only, bool has_company, std::size_t bases)
      : Disk(shared.reactor, shared.throttle, shared.counter),
        read_only_(read_only),
        has_company_(has_company),
        bases_(bases) {}

 private:
  [[nodiscard]] DiskInfo info() const override { return {disk_bytes, read_only_}; }
  [[nodiscard]] bool has_had_company() const override { return has_company_; }

  Task<bool> read_range(std::uint64_t offset, std::uint64_t length, const Buffer& blocks) override {
    invariant(blocks.bytes().size() == BlockRange::covering(offset, length).count() * block_bytes,
              "a buffer fits");
    co_await require_within(offset, length);
    if (offset % 7 == 3) throw Error(EIO, "a bad block");
    co_return offset % 2 == 0;
  }
  Task<> write_range(std::uint64_t offset, std::uint64_t length, Buffer /*blocks*/) override {
    return trim_range(offset, length);
  }
  Task<> zero_range(std::uint64_t offset, std::uint64_t length) override {
    return trim_range(offset, length);
  }
  Task<> trim_range(std::uint64_t offset, std::uint64_t length) override {
    invariant(!read_only_, "a read-only export is not changed");
    return require_within(offset, length);
  }
  Task<> prefetch_range(std::uint64_t offset, std::uint64_t length,
                        const std::atomic<bool>& /*abandoned*/) override {
    return require_within(offset, length);
  }
  static Task<> require_within(std::uint64_t offset, std::uint64_t length) {
    invariant(length > 0 && offset < disk_bytes && length <= disk_bytes - offset,
              "a range is within the disk");
    co_return;
  }
  Task<> flush() override { co_return; }
  Task<std::vector<Run>> compare_range(std::uint64_t offset, std::uint64_t length, std::size_t /*most*/,
                                       std::optional<std::size_t> base) override {
    invariant(!base || *base < bases_, "a base was chosen");
    co_await require_within(offset, length);
    co_return std::vector<Run>(1, Run{length, true});
  }

  bool read_only_;
  bool has_company_;
  std::size_t bases_;
};

}  // namespace slade::test
