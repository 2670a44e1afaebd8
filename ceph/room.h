#pragma once

#include <atomic>

#include "ceph/cluster.h"
#include "core/base/mutex.h"

namespace slade::ceph {

// Whether a Ceph pool is full, and how much may be written to it all the same. Thread-safe.
//
// OSDs do not apply their fail-safe limit to writes that pass the full mark, so those need a limit of their
// own: the allowance. It is renewed when the pool has room again.
class Room {
 public:
  explicit Room(Location location) : location_(std::move(location)) {}

  // Takes the result of a write that fails if the pool is full. Logs each change.
  void note_probe(int result);

  [[nodiscard]] bool is_short() const { return cause_ != 0; }
  [[nodiscard]] bool is_at_quota() const { return cause_ == EDQUOT; }
  // Why the pool is full, if it is.
  [[nodiscard]] std::optional<std::string> shortage() const;

  // Counts a write against the allowance. False if too little is left.
  bool draw(std::uint64_t bytes);
  // Space has been given back. Under a quota that adds to the allowance, so that moves can go on for as long
  // as they free what they write.
  void credit(std::uint64_t bytes);
  // What moves may write. They leave half of the allowance to commits, and a full cluster alone.
  [[nodiscard]] std::uint64_t for_moves() const;

 private:
  const Location location_;
  std::atomic<int> cause_ = 0;  // ENOSPC or EDQUOT
  mutable Mutex mutex_;
  std::uint64_t drawn_bytes_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace slade::ceph
