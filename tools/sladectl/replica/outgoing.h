#pragma once

#include <absl/container/flat_hash_map.h>

#include "core/format/shipment.h"
#include "tools/sladectl/daemon_client.h"

namespace slade::ctl {

// Turns blocks that have lately been listed into repeats, which need neither a fingerprint nor data. The
// receiver's index would not know them yet.
class RepeatFinder {
 public:
  format::ChangeBatch shorten(const format::ChangeBatch& batch);

 private:
  using Places = absl::flat_hash_map<Fingerprint, BlockNumber>;

  Places recent_;
  Places earlier_;
};

// A snapshot that this pool's daemon is sending.
class Outgoing {
 public:
  // Both are whole names.
  Outgoing(const std::filesystem::path& pool, const std::string& snapshot,
           const std::optional<std::string>& base);
  Outgoing(Outgoing&&) = delete;
  ~Outgoing() { daemon_.end_transfer(); }

  [[nodiscard]] const format::Shipment& shipment() const { return shipment_; }

  // Gives the number of blocks from there on that are not zeros, and have changed.
  std::uint64_t start_at(BlockNumber first, const DaemonSession::OnNotice& on_notice);
  // Nothing after the last. With fingerprints, it has repeats too.
  std::optional<format::ChangeBatch> next(bool has_fingerprints);

  // The daemon reads the blocks while the caller does something else, but for next().
  void begin_reading(std::span<const BlockNumber> blocks);
  std::string end_reading();

 private:
  DaemonSession daemon_;
  format::Shipment shipment_;
  BlockNumber listed_{};
  RepeatFinder repeats_;
};

// Those that are not zeros.
std::uint64_t count_blocks_in(const format::ChangeBatch& batch);

}  // namespace slade::ctl
