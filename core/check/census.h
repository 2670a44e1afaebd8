#pragma once

#include <absl/container/flat_hash_map.h>

#include <bitset>
#include <map>

#include "core/check/ledger.h"

namespace slade::check {

// Every container, and the references to each slot that the audit has met. About 2.5 KiB a container.
class Census {
 public:
  struct Entry {
    format::ContainerRecord record;
    std::bitset<container_slots> forwards;
    // Has bytes of its own, or leads through forwards to a slot that has.
    std::bitset<container_slots> readable;
    std::vector<std::uint16_t> counts;
  };

  // Reads the containers and counts their forwards.
  explicit Census(Ledger& ledger);

  void count_reference(BlockId id);
  [[nodiscard]] bool is_readable(BlockId id) const;
  [[nodiscard]] std::uint64_t count_of(BlockId id) const;
  [[nodiscard]] bool keeps_bytes_of(BlockId id) const;
  [[nodiscard]] const std::map<ContainerId, Entry>& containers() const { return containers_; }
  [[nodiscard]] ContainerId highest_named() const { return highest_named_; }

 private:
  std::map<ContainerId, Entry> containers_;
  absl::flat_hash_map<std::uint64_t, std::uint64_t> excess_counts_;  // beyond what 16 bits hold
  ContainerId highest_named_{};
};

// For each slot, where it forwards to, or 0. All 0 if the record is damaged.
std::vector<std::uint64_t> read_forwards(const Ledger& ledger, ContainerId id, std::uint32_t slots);

}  // namespace slade::check
