#pragma once

#include "core/dedup/hasher.h"
#include "post-process/fingerprint_index.h"
#include "replication/parts.h"

// Healing one pool's damaged blocks with another's copies. All of it blocks.
namespace slade::replication {

// Those of one container.
struct DamagedBlocks {
  ContainerId container{};
  std::string domain{};
  std::vector<Fingerprint> fingerprints{};
};

// Deltas may be damaged only for the sake of their bases, and so come when those have been healed.
enum class Turn { plain_blocks, all_blocks };

// Those of the first container after `after` that has marks. Marks that prove wrong are cleared.
std::optional<DamagedBlocks> find_damaged(const Parts& parts, ContainerId after, Turn turn);

// Heals each of the container's damaged blocks that has the fingerprint of one of `blocks`, and with it every
// volume that shares it. Gives their number.
std::size_t heal(const Parts& parts, ContainerId container, const Buffer& blocks);

// Finds blocks by fingerprint, for a pool that needs them. Not thread-safe.
class Donor {
 public:
  explicit Donor(const Parts& parts)
      : parts_(parts), index_(parts.metadata, parts.containers, list_memory_bytes) {}

  // Those that the domain has and can read, end to end.
  Buffer fetch(const std::string& domain, std::span<const Fingerprint> wanted, const OnStep& on_step);

 private:
  using Found = std::map<Fingerprint, Hold>;

  // Whether it has now found all.
  bool look_in_index(DomainId domain, Found& found);
  void look_in_backlog(DomainId domain, Found& found, const OnStep& on_step) const;

  const Parts& parts_;
  post::FingerprintIndex index_;
  bool has_merged_ = false;
};

}  // namespace slade::replication
