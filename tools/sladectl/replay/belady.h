#pragma once

#include <absl/container/btree_map.h>
#include <absl/container/flat_hash_map.h>

#include <span>

#include "tools/sladectl/replay/trace_reader.h"

namespace slade::ctl {

// Belady's optimum: the most duplicates that a cache of so many entries can find, if it knows the future,
// may decline a fingerprint, and never prefetches. As in the daemon, a write is looked up as a whole before
// any of it is cached, and a repeat within one write needs no entry.
//
// It needs one pass and no look ahead. A hit occupies an entry from the block's last write to this one, so
// the optimum is the most such intervals that fit on the entries. Taking them in the order in which they
// end, each on the entry that became free last before it began, finds that many.
//
// Memory is a 25-byte slot for each distinct block, and at most one 16-byte item for each entry.
class Belady {
 public:
  explicit Belady(std::size_t entries);

  void write(std::span<const TraceHash> hashes);

  [[nodiscard]] std::size_t entries() const { return entries_; }
  [[nodiscard]] std::uint64_t hits() const { return hits_; }
  [[nodiscard]] std::uint64_t distinct_blocks() const { return last_written_.size(); }

 private:
  // Writes are numbered from 1.
  using WriteNumber = std::uint64_t;

  bool occupy_entry_since(WriteNumber start);

  const std::size_t entries_;
  WriteNumber now_ = 0;
  absl::flat_hash_map<TraceHash, WriteNumber> last_written_;
  // How many entries have been free since each write. No count is zero.
  absl::btree_map<WriteNumber, std::size_t> free_since_;
  std::uint64_t hits_ = 0;
};

// How many fingerprints the policy "lru" holds in a cache of this size; 0 if that is too small for it.
std::size_t lru_entries(std::size_t cache_bytes);

}  // namespace slade::ctl
