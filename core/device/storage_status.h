#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace slade {

// What the storage beneath the devices says of itself. The defaults are those of local devices, which say
// nothing. Thread-safe.
class StorageStatus {
 public:
  virtual ~StorageStatus() = default;

  // Whether a quota counts the free blocks before an object's last used one. Objects are as large as a
  // container, and start after the label. It may block, and the rest never do.
  [[nodiscard]] virtual bool counts_holes() { return false; }
  // Why it takes no more data, if so.
  [[nodiscard]] virtual std::optional<std::string> shortage() const { return std::nullopt; }
  // The bytes that work which frees at least as much may write now.
  [[nodiscard]] virtual std::uint64_t room_for_moves() const { return shortage() ? 0 : UINT64_MAX; }
  // Throws if another host has taken the pool, after which nothing that this one knows can be trusted.
  virtual void require_ownership() const {}
  // Why I/O is waiting, if it is.
  [[nodiscard]] virtual std::optional<std::string> delay() const { return std::nullopt; }
};

}  // namespace slade
