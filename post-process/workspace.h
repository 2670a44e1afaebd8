#pragma once

#include "core/device/block_space.h"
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
  // The same, but it leaves out of `ids` those that have died, and throws for damage. False if none is left.
  bool read_live(std::vector<BlockId>& ids);
  [[nodiscard]] const Buffer& blocks() const { return blocks_; }

  // Packs blocks() as these ascending slots. Gives how many blocks that takes.
  std::uint64_t pack(std::span<const Slot> slots, format::Compression compression);
  // Writes what pack() has left. The layout says that `tried` has been tried.
  NewLayout write_packed(BlockSpace& space, const Reservation& place, format::Compression tried);

  void run(Task<> task) { reactor_.run(std::move(task)); }

 private:
  BlockReader& reader_;
  // Has nothing else to do, so reading and unpacking for the jobs holds up no guest.
  Reactor reactor_;
  // Their pages take memory only once they are used.
  const Buffer blocks_ = Buffer::from_heap(container_slots);
  const Buffer packed_ = Buffer::from_heap(container_slots);
  std::vector<format::Frame> frames_;
};

}  // namespace slade::post
