#pragma once

#include <array>
#include <vector>

#include "core/format/anchors.h"

namespace slade {

// Which block has an anchor, for the containers whose lists were added last. It forgets the oldest, and may
// name a wrong block. Not thread-safe.
class AnchorCache {
 public:
  explicit AnchorCache(std::uint64_t memory_bytes);

  // How many lists it can have at once without forgetting much.
  [[nodiscard]] std::size_t most_lists() const { return lists_.size(); }
  // A hole if it knows of none.
  [[nodiscard]] BlockId find(DomainId domain, format::Anchor anchor) const;
  void prefetch(DomainId domain, format::Anchor anchor) const;
  void add(DomainId domain, format::Anchor anchor, BlockId id);

  [[nodiscard]] bool has_list(ContainerId id) const;
  // Its anchors are being added.
  void note_list(ContainerId id);

 private:
  // The newest first. Each is some bits of the anchor above a block id.
  using Bucket = std::array<std::uint64_t, 4>;

  std::vector<Bucket> buckets_;
  std::vector<ContainerId> lists_;  // a ring
  std::size_t next_list_ = 0;
};

}  // namespace slade
