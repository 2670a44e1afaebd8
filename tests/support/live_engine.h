#pragma once

#include <cstring>

#include "daemon/background_work.h"
#include "tests/support/basics.h"

namespace slade::test {

// The real time, and as much more as a test adds.
class SkippingClock final : public Clock {
 public:
  [[nodiscard]] Time now() const override { return Clock::now() + skipped_.load(); }
  [[nodiscard]] std::uint64_t seconds_since_1970() const override {
    return Clock::seconds_since_1970() + static_cast<std::uint64_t>(skipped_.load().count());
  }
  void skip(std::chrono::seconds time) { skipped_ = skipped_.load() + time; }

 private:
  std::atomic<std::chrono::seconds> skipped_{};
};

// A whole pool in this process, with no inline deduplication and no read cache.
struct LiveEngine {
  LiveEngine() = default;
  explicit LiveEngine(std::uint64_t container_table_bytes) : table_bytes(container_table_bytes) {}
  explicit LiveEngine(std::shared_ptr<DeviceOpener> device_opener) : opener(std::move(device_opener)) {}

  [[nodiscard]] PoolOptions make_options() const {
    PoolOptions options;
    options.storage = {
        scratch / "pool", MemoryBudget::divide(256 * mib, {}, 0), {.built_in_capacity_bytes = gib}};
    options.storage.memory.containers = table_bytes.value_or(options.storage.memory.containers);
    options.storage.devices.opener = opener;
    options.storage.clock = clock;
    options.inline_deduplication.policy = "none";
    options.reactors = 2;
    return options;
  }

  Volume& volume(const std::string& name) {
    if (!pool.catalog().look_up(name)) pool.catalog().create(name, 16 * gib, "default");
    return *pool.catalog().find(name).volume;
  }
  void write(const std::string& name, std::uint64_t block, const std::string& data) {
    const Buffer buffer = Buffer::from_heap(data.size() / block_bytes);
    std::memcpy(buffer.bytes().data(), data.data(), data.size());
    volume(name).reactor().run(volume(name).write(block * block_bytes, data.size(), buffer));
  }
  void trim(const std::string& name, std::uint64_t block, std::uint64_t count) {
    volume(name).reactor().run(
        volume(name).clear(block * block_bytes, count * block_bytes, Volume::Clearing::trim));
  }
  std::string read(const std::string& name, std::uint64_t block, std::uint64_t count) {
    const Buffer buffer = Buffer::from_heap(count);
    const auto into = [](Volume& from, std::uint64_t offset, std::span<std::byte> bytes) -> Task<> {
      co_await from.read(offset, bytes.size(), bytes);
    };
    volume(name).reactor().run(into(volume(name), block * block_bytes, buffer.bytes()));
    return {reinterpret_cast<const char*>(buffer.bytes().data()), buffer.bytes().size()};
  }

  // Seals every container, and commits.
  void settle() { parts.settler.settle_blocking(); }
  format::Usage usage() { return pool.stats().usage; }
  [[nodiscard]] std::size_t count(format::Table table) const {
    std::size_t records = 0;
    parts.metadata.scan(table, 0,
                        [&](std::uint64_t /*number*/, std::string_view /*value*/) { return ++records > 0; });
    return records;
  }

  std::optional<std::uint64_t> table_bytes;
  std::shared_ptr<DeviceOpener> opener = std::make_shared<DeviceOpener>();
  ScratchDirectory scratch;
  std::shared_ptr<SkippingClock> clock = std::make_shared<SkippingClock>();
  Pool pool{make_options()};
  const Pool::BackgroundParts parts = pool.background_parts();
};

}  // namespace slade::test
