#pragma once

#include "core/io/buffer_pool.h"
#include "core/io/reactor.h"
#include "core/read/block_reader.h"

namespace slade::post {

// The memory and the reactor of one worker, which its jobs use in turn.
class Workspace {
 public:
  explicit Workspace(BlockReader& reader) : reader_(reader) {}

  // Reads at most a container's worth into blocks().
  ReadFaults read(std::span<const BlockId> ids, Marking marking = Marking::any_failure) {
    return reader_.read_blocking(reactor_, ids, blocks_.bytes(), marking);
  }
  void run(Task<> task) { reactor_.run(std::move(task)); }

  [[nodiscard]] const Buffer& blocks() const { return blocks_; }
  [[nodiscard]] const Buffer& packed() const { return packed_; }

 private:
  BlockReader& reader_;
  // Has nothing else to do, so reading and unpacking for the jobs holds up no guest.
  Reactor reactor_;
  // Their pages take memory only once they are used.
  const Buffer blocks_ = Buffer::from_heap(container_slots);
  const Buffer packed_ = Buffer::from_heap(container_slots);
};

}  // namespace slade::post
