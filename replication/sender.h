#pragma once

#include <deque>

#include "core/dedup/hasher.h"
#include "replication/fingerprint_lists.h"
#include "replication/parts.h"

namespace slade::replication {

// Describes one snapshot as its changes from another, or from zeros. Neither can be deleted meanwhile. Only
// maps are compared, so the work follows the changes and not the size. Blocks. Not thread-safe.
class Sender {
 public:
  Sender(const Parts& parts, const std::string& snapshot, const std::optional<std::string>& base);

  [[nodiscard]] const format::Shipment& shipment() const { return shipment_; }
  [[nodiscard]] VolumeId id() const { return snapshot_->volume().id(); }

  // The next batch begins there. Gives the number of blocks from there on that are to have data.
  std::uint64_t start_at(BlockNumber first, const OnStep& on_step);
  // The last ends with the snapshot. One may be empty before that.
  format::ChangeBatch next(bool has_fingerprints);
  // At most a batch's worth of blocks, end to end.
  Buffer read(std::span<const BlockNumber> blocks) const;

 private:
  Task<> list(std::size_t most_blocks, format::ChangeBatch& batch, std::vector<BlockId>& ids);
  Task<> find_more_changes();
  [[nodiscard]] BlockNumber end() const { return BlockNumber{blocks_covering(shipment_.size_bytes)}; }

  std::unique_ptr<Catalog::Attachment> snapshot_;
  std::unique_ptr<Catalog::Attachment> base_;
  std::unique_ptr<BlockMap> base_map_;
  format::Shipment shipment_;
  FingerprintLists lists_;
  const std::unique_ptr<Hasher> hasher_ = make_hasher();

  BlockNumber compared_{};
  std::deque<BlockRange> changed_;  // before that, and not yet listed
};

}  // namespace slade::replication
