#pragma once

#include <absl/container/flat_hash_map.h>

#include <bitset>
#include <map>

#include "core/check/ledger.h"
#include "core/format/amendments.h"

namespace slade::check {

// Every container, and the references to each slot that the audit has met. About 2.5 KiB a container.
class Census {
 public:
  struct Entry {
    format::ContainerRecord record;
    std::bitset<container_slots> forwards;
    // Has bytes of its own, and the bases that they need, or leads through forwards to a slot that has.
    std::bitset<container_slots> readable;
    std::vector<std::uint16_t> counts;  // as the cells of additions; those of deltas only if there are any
  };

  // Reads the containers and counts the references of their forwards and deltas.
  explicit Census(Ledger& ledger);

  void count_reference(BlockId id, format::Reference kind = format::Reference::user);
  [[nodiscard]] bool is_readable(BlockId id) const;
  [[nodiscard]] std::uint64_t count_of(BlockId id, format::Reference kind) const;
  [[nodiscard]] bool keeps_bytes_of(BlockId id) const;
  [[nodiscard]] const std::map<ContainerId, Entry>& containers() const { return containers_; }
  [[nodiscard]] ContainerId highest_named() const { return highest_named_; }

 private:
  void count_deltas(const Ledger& ledger);
  [[nodiscard]] bool can_be_base(BlockId id) const;

  std::map<ContainerId, Entry> containers_;
  // Beyond what 16 bits hold.
  absl::flat_hash_map<std::pair<std::uint64_t, format::Reference>, std::uint64_t> excess_counts_;
  ContainerId highest_named_{};
};

// For each slot, where it forwards to, or 0. All 0 if the record is damaged.
std::vector<std::uint64_t> read_forwards(const Ledger& ledger, ContainerId id, std::uint32_t slots);

// Those that refer to their bases. If the list is lost, they come from the locators.
std::vector<format::Delta> read_deltas(const Ledger& ledger, ContainerId id,
                                       const format::ContainerRecord& record);

}  // namespace slade::check
