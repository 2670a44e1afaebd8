#pragma once

#include <vector>

#include "core/read/disk_time.h"

namespace slade {

// Decides for one sequential reader, by the disks' time, which copies it reads and which it makes. It does
// no I/O. Not thread-safe.
class CopyPlanner {
 public:
  struct Disks {
    DiskTicks seek = 0;
    std::int64_t count = 1;  // over which a copy container is striped
  };
  // A block that a round has to read.
  struct Need {
    BlockId id;
    Extent original{};   // empty if no disk of the capacity tier has to be read for it
    ContainerId copy{};  // none if it is read from the original
    Extent copy_place{};
  };
  // What a round needs of one container.
  using Visit = std::vector<Need>;

  // 8 ms, at 150 MB/s.
  static constexpr DiskTicks seek_on_hdd = 293;
  static constexpr DiskTicks seek_on_ssd = 4;

  explicit CopyPlanner(Disks disks) : disks_(disks), reads_(disks.seek), writes_(disks.seek) {}

  // Takes from the needs those copies that do not make the round faster, and counts the round's time. The
  // caller reads the copy containers first, by ascending id, and then the visits in their order.
  void plan_round(std::span<Visit> visits);
  // The blocks of the last round that are worth copying and can be afforded, container by container in the
  // order of their visits. It gives none of them twice.
  std::vector<std::vector<BlockId>> take_victims();
  // Whether the reader can afford to write there. If so, the time counts as spent.
  bool try_spend(std::span<const Extent> extents);
  // Nobody waits for the disks any more, so even a short read can afford a few copies.
  void note_reader_has_left() { has_left_ = true; }

 private:
  struct Candidate {
    std::vector<BlockId> ids;
    DiskTicks saving = 0;
  };

  void choose_sources(std::span<Visit> visits) const;
  bool drop_losing_copies(std::span<Visit> visits) const;
  [[nodiscard]] DiskTicks allowance() const;

  Disks disks_;
  DiskTime reads_;  // as if no copies were written in between
  DiskTime writes_;
  DiskTicks returns_ = 0;     // what the writes have added to the reads, by taking the heads away
  bool has_written_ = false;  // since the last round
  bool has_left_ = false;
  std::vector<Candidate> candidates_;
};

}  // namespace slade
