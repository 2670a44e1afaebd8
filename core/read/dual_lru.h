#pragma once

#include <list>
#include <optional>
#include <unordered_map>
#include <vector>

#include "core/base/units.h"

namespace slade {

// A block of a volume.
struct Address {
  VolumeId volume{};
  BlockNumber block{};

  bool operator==(const Address&) const = default;
};

// D-LRU (Li et al., CacheDedup): one LRU list of addresses, and another of contents. Each content has one
// cell of the cache, however many addresses name it. It leaves when it is the least recently used, or when
// the last address that names it has left. Not thread-safe.
class DualLru {
 public:
  using Cell = std::uint32_t;
  static constexpr std::size_t addresses_per_cell = 2;
  static constexpr std::size_t memory_bytes_per_cell = 96 * (1 + addresses_per_cell);

  void add_cells(std::size_t count);
  [[nodiscard]] std::size_t cells() const { return cells_; }
  [[nodiscard]] std::size_t contents() const { return contents_.size(); }
  [[nodiscard]] bool is_full() const { return free_.empty(); }

  // Notes a read. Gives the content's cell, if it has one.
  std::optional<Cell> find(Address address, BlockId content);
  // Gives the content a cell, evicting if need be. Nothing if it has one, or if there are no cells.
  std::optional<Cell> admit(Address address, BlockId content);
  void forget(BlockId content);

 private:
  struct Content {
    BlockId id;
    Cell cell = 0;
    std::uint32_t addresses = 0;
    std::uint64_t admission = 0;
  };
  struct Use {
    Address address;
    BlockId content;
    std::uint64_t admission = 0;  // tells the content that it counts for from a later one with its id
  };
  struct HashAddress {
    std::size_t operator()(Address address) const {
      return raw(address.block) * 0x9e3779b97f4a7c15 + raw(address.volume);
    }
  };

  void note_use(Address address, Content& content);
  void drop_use(std::list<Use>::iterator use);

  std::size_t cells_ = 0;
  std::uint64_t admissions_ = 0;
  std::vector<Cell> free_;
  std::list<Content> contents_;  // both lists are newest first
  std::unordered_map<std::uint64_t, std::list<Content>::iterator> content_by_id_;
  std::list<Use> uses_;
  std::unordered_map<Address, std::list<Use>::iterator, HashAddress> use_by_address_;
};

}  // namespace slade
