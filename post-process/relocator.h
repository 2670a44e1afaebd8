#pragma once

#include "core/base/memory_budget.h"
#include "core/dedup/fingerprint_cache.h"
#include "core/dedup/hasher.h"
#include "post-process/job.h"
#include "post-process/workspace.h"

namespace slade::post {

// Writes blocks of many containers into one new one, under new ids. Their old slots become forwards, in the
// same commit that gives the index the new ids, so no map has to change and a failure at any point loses
// nothing. It blocks, and is not thread-safe.
class Relocator {
 public:
  struct Wish {
    DomainId domain{};
    VolumeId origin{};
    std::vector<BlockId> ids{};  // in the order in which they are to lie
    bool is_ordered = false;
  };

  Relocator(Job::Parts parts, Workspace& workspace, BlockSpace& space, const StorageStatus& storage,
            FingerprintCache& inline_cache, const MemoryBudget& memory, format::Compression compression)
      : parts_(parts),
        workspace_(workspace),
        space_(space),
        storage_(storage),
        inline_cache_(inline_cache),
        most_sources_(std::max<std::size_t>(memory.containers_per_commit() / 2, 2)),
        compression_(compression) {}

  // It takes blocks from no more containers than this.
  [[nodiscard]] std::size_t most_sources() const { return most_sources_; }
  // This work can wait, so it takes no space that anything else may need.
  [[nodiscard]] bool has_room() const;
  // It leaves out bases, and blocks that cannot be moved now, and does nothing unless the rest are in two
  // containers or more. Gives how many it has moved, and committed.
  std::size_t relocate(Wish wish, Round& round);

  [[nodiscard]] std::uint64_t moved_blocks() const { return moved_blocks_; }

 private:
  struct Source {
    ContainerClaims::Claim claim;
    ContainerPtr container;
    // So that the new container cannot die in the commit that makes it, which would strand its index entries.
    std::vector<Hold> holds{};
  };

  std::map<ContainerId, Source> claim_sources(Wish& wish, const Round& round) const;
  void commit(const Wish& wish, NewLayout layout, Reservation place);

  const Job::Parts parts_;
  Workspace& workspace_;
  BlockSpace& space_;
  const StorageStatus& storage_;
  FingerprintCache& inline_cache_;
  const std::size_t most_sources_;
  const format::Compression compression_;
  const std::unique_ptr<Hasher> hasher_ = make_hasher();
  std::atomic<std::uint64_t> moved_blocks_ = 0;
};

}  // namespace slade::post
