#pragma once

#include <vector>

#include "core/io/buffer_pool.h"
#include "core/read/block_cache.h"
#include "core/read/read_copies.h"

namespace slade {

// Gathers the used blocks of poorly used containers into copy containers. Thread-safe.
//
// It borrows scratch memory for one write at a time, and only what is free, so no read queues behind it.
class ReadCopyBuffer {
 public:
  // A container of which a reader has used little.
  struct Victim {
    std::vector<BlockId> used;
    bool is_recent = false;  // in the past access window
  };

  ReadCopyBuffer(BufferPool& scratch, BlockCache& cache, ReadCopies& read_copies)
      : scratch_(scratch), cache_(cache), read_copies_(read_copies) {}

  // The blocks are copied from the memory cache. It stops at the first copy container that is not stored.
  Task<> write(std::vector<Victim> victims, const ReadCopies::MayWrite& may_write);

 private:
  Task<bool> flush(std::vector<BlockId> wanted, const ReadCopies::MayWrite& may_write);

  BufferPool& scratch_;
  BlockCache& cache_;
  ReadCopies& read_copies_;
};

}  // namespace slade
