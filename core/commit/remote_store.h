#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "core/io/device.h"

namespace slade {

class Journal;
class Metadata;

// Storage that outlives this host. It has the pool's only device, and every commit before the local database
// does, which makes that a copy. Thread-safe. Calls that use the network block for as long as it is down.
class RemoteStore {
 public:
  static constexpr const char* device_path = "ceph";

  using Replay = std::function<void(std::string_view batch, std::uint64_t end)>;

  virtual ~RemoteStore() = default;

  [[nodiscard]] virtual std::unique_ptr<Device> open_device() = 0;
  [[nodiscard]] virtual std::uint64_t capacity_bytes() = 0;

  // Visits the commits from a position in the log on. Call it once, before any append.
  virtual void replay(std::uint64_t from, const Replay& visit) = 0;
  // Gives the position after the commit, once it is durable. One caller at a time.
  virtual std::uint64_t append(std::string_view batch) = 0;
  // A new pool has made its first commit.
  virtual void finish_creation(const std::string& pool_id) = 0;

  // Between these two it copies the database from time to time, and fails the journal if it is fenced.
  virtual void start(Metadata& metadata, Journal& journal) = 0;
  virtual void stop() = 0;
  // Copies the database now, which shortens the log. A failure is only logged.
  virtual void checkpoint() = 0;

  // Whether a quota counts the free blocks before an object's last used one. Objects are as large as a
  // container, and start after the label.
  [[nodiscard]] virtual bool counts_holes() { return false; }

  // These never block.
  // Why it takes no more data, if so.
  [[nodiscard]] virtual std::optional<std::string> shortage() const = 0;
  // The bytes that work which frees at least as much may write now.
  [[nodiscard]] virtual std::uint64_t room_for_moves() const { return shortage() ? 0 : UINT64_MAX; }
  // Throws if another host has taken the pool, after which nothing that this one knows can be trusted.
  virtual void require_ownership() const = 0;
  // Why I/O is waiting, if it is.
  [[nodiscard]] virtual std::optional<std::string> delay() const = 0;
};

}  // namespace slade
