#pragma once

#include <map>

#include "post-process/workspace.h"

namespace slade::post {

// Rewrites processed containers: only their live blocks, compressed, on the capacity tier. One rewrite so
// compacts, compresses and destages. No map changes, and the old space is freed by the commit that makes
// the new one durable, so a failure at any point loses nothing.
//
// Each step does one batch and commits, and returns false if nothing was left to try.
class Mover {
 public:
  Mover(Workspace& workspace, format::Compression compression)
      : workspace_(workspace), compression_(compression) {}

  // The sparsest first, among containers with at most `most_fullness` parts in format::fullness_steps alive.
  bool compact(Round& round, unsigned most_fullness);
  bool destage(Round& round);
  bool compress(Round& round);

  // Gives that many blocks, or none.
  using FindSpace = std::function<std::vector<Extent>(std::uint64_t blocks)>;
  // Moves one processed container of a remote pool, compressed as it is, and leaves the commit to the caller.
  // False if it has not moved.
  bool relocate(ContainerId id, Round& round, const FindSpace& find_space);

 private:
  enum class Outcome { done, needless, no_room };
  // Space that a move may take.
  struct Target {
    format::Tier tier;
    SpaceClaim claim;
  };
  // What a queue remembers of moves that found no room, so that it does not read data in vain.
  struct Jam {
    std::uint64_t least_needed_blocks = UINT64_MAX;
    std::set<ContainerId> tried;
  };

  bool work_through(Round& round, format::Table queue, std::uint64_t end);
  Outcome move(ContainerId id, format::Table queue, Round& round);
  [[nodiscard]] std::vector<Target> targets_for(format::Table queue, format::Tier from) const;
  [[nodiscard]] std::uint64_t room_in(std::span<const Target> targets) const;
  bool is_worth_reading(ContainerId id, format::Table queue, std::uint64_t most_blocks, std::uint64_t room);
  Outcome note_jam(ContainerId id, format::Table queue, std::uint64_t needed_blocks);
  bool read(std::vector<BlockId>& ids);
  std::span<std::byte> pack(const std::vector<BlockId>& ids, format::Compression compression,
                            Container::Layout& layout);
  bool allocate(std::uint64_t blocks, std::span<const Target> targets, Container::Layout& layout);
  void write(std::span<std::byte> bytes, const Container::Layout& layout);

  std::map<format::Table, Jam> jams_;
  Workspace& workspace_;
  const format::Compression compression_;
};

}  // namespace slade::post
