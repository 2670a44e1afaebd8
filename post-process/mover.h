#pragma once

#include "post-process/workshop.h"

namespace slade::post {

// Rewrites processed containers: only their live blocks, compressed, on the capacity tier. One rewrite so
// compacts, compresses and destages. No map changes, and the old space is freed by the commit that makes
// the new one durable, so a failure at any point loses nothing.
//
// Each step does one batch and commits, and returns false if nothing was left to try.
class Mover {
 public:
  Mover(Workshop& workshop, format::Compression compression)
      : workshop_(workshop), compression_(compression) {}

  // The sparsest first, among containers with at most `most_fullness` parts in format::fullness_steps alive.
  bool compact(Round& round, unsigned most_fullness);
  bool destage(Round& round);
  bool compress(Round& round);

 private:
  enum class Outcome { done, needless, no_room };

  bool work_through(Round& round, format::Table queue, std::uint64_t end);
  Outcome move(ContainerId id, format::Table queue, Round& round);
  bool read(std::vector<BlockId>& ids);
  bool allocate(std::uint64_t blocks, bool may_use_fast_tier, Container::Layout& layout);
  bool rewrite(const std::vector<BlockId>& ids, format::Compression compression, bool may_use_fast_tier,
               Container::Layout& layout);

  Workshop& workshop_;
  const format::Compression compression_;
};

}  // namespace slade::post
