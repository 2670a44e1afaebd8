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
    return read_into(ids, blocks_.bytes(), marking);
  }
  ReadFaults read_into(std::span<const BlockId> ids, std::span<std::byte> into, Marking marking) {
    return reader_.read_blocking(reactor_, ids, into, marking);
  }
  // As read(), but it leaves out of `ids` those that have died, and throws for damage. False if none is left.
  bool read_live(std::vector<BlockId>& ids) { return read_live(ids, nullptr, nullptr); }
  // The same for blocks of one container, whose frames it keeps too. If it can list the damaged ones in
  // `unreadable`, it marks them and gives zeros for them.
  bool read_with_frames(std::vector<BlockId>& ids, std::vector<Slot>* unreadable = nullptr) {
    return read_live(ids, &old_frames_, unreadable);
  }
  [[nodiscard]] const Buffer& blocks() const { return blocks_; }
  [[nodiscard]] const FrameCopies& old_frames() const { return old_frames_; }

  // Packs blocks() as these ascending slots. Gives how many blocks that takes.
  std::uint64_t pack(std::span<const Slot> slots, format::Compression compression,
                     format::Effort effort = format::Effort::quick,
                     std::span<const format::ReadyFrame> ready = {});
  [[nodiscard]] std::uint64_t packed_bytes() const { return frames_.back().end; }
  // Writes what pack() has left. The layout says that `tried` has been tried.
  NewLayout write_packed(BlockSpace& space, const Reservation& place, format::Compression tried);

  void run(Task<> task) { reactor_.run(std::move(task)); }

 private:
  bool read_live(std::vector<BlockId>& ids, FrameCopies* frames, std::vector<Slot>* unreadable);

  BlockReader& reader_;
  // Has nothing else to do, so reading and unpacking for the jobs holds up no guest.
  Reactor reactor_;
  // Their pages take memory only once they are used.
  const Buffer blocks_ = Buffer::from_heap(container_slots);
  const Buffer packed_ = Buffer::from_heap(container_slots);
  const Buffer old_packed_ = Buffer::from_heap(container_slots);
  FrameCopies old_frames_{old_packed_.bytes()};
  std::vector<format::Frame> frames_;
};

}  // namespace slade::post
