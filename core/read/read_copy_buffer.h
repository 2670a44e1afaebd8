#pragma once

#include <atomic>
#include <vector>

#include "core/io/buffer_pool.h"
#include "core/read/block_cache.h"
#include "core/read/read_copies.h"

namespace slade {

// Gathers the used blocks of poorly used containers into copy containers. Thread-safe.
//
// Copies are of use only in the order of one reader, so the buffer serves one volume at a time, and
// ignores the others until that one has paused.
class ReadCopyBuffer {
 public:
  // A container that a reader has left behind.
  struct Victim {
    std::vector<BlockId> used;
    bool is_recent = false;  // in the past access window
  };

  ReadCopyBuffer(const Clock& clock, BlockCache& cache, ReadCopies& read_copies)
      : clock_(clock), cache_(cache), read_copies_(read_copies) {}

  // The blocks are copied from the memory cache. With `is_last`, nothing is left in the buffer.
  Task<> take(VolumeId reader, std::vector<Victim> victims, bool is_last);

 private:
  Task<> flush();

  const Clock& clock_;
  BlockCache& cache_;
  ReadCopies& read_copies_;
  std::atomic<bool> is_busy_ = false;  // guards the rest
  VolumeId owner_{};
  Clock::Time last_used_{};
  Buffer contents_;
  std::vector<BlockId> ids_;
};

}  // namespace slade
