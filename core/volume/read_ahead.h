#pragma once

#include <deque>
#include <list>
#include <vector>

#include "core/read/assembly_plan.h"
#include "core/read/block_reader.h"
#include "core/read/copy_planner.h"
#include "core/read/fast_cache.h"
#include "core/read/read_copy_buffer.h"
#include "core/read/reminiscence.h"
#include "core/volume/block_map.h"
#include "core/volume/scatter.h"

namespace slade {

// Finds a volume's sequential readers, and keeps the memory cache up to two rounds of DASM ahead of each.
// It belongs to the volume's reactor. A failure here costs nothing: the reader then meets it itself.
class ReadAhead {
 public:
  struct Parts {
    ContainerTable& containers;
    BlockReader& reader;
    BlockCache& cache;
    BufferPool& scratch;
    FastCache& fast_cache;
    ReadCopies& read_copies;
    ReadCopyBuffer& read_copy_buffer;
    const DeviceSet& devices;
    const Clock& clock;
    ScatteredReads& scattered;
  };

  // `parts` must outlive it.
  ReadAhead(const Parts& parts, BlockMap& map, VolumeId volume) : parts_(parts), map_(map), volume_(volume) {}

  // Call it before each read, and await what it gives, if anything, before reading.
  [[nodiscard]] std::optional<Task<>> note_read(BlockRange range);
  // Call it after one that the cache alone could not have served.
  void keep_ahead(BlockNumber volume_end);
  // Brings blocks from the start of `range` into the cache, as many as one reader may have there. Returns
  // where it has stopped. Loads take turns.
  Task<BlockNumber> load(BlockRange range, const std::atomic<bool>& abandoned);
  // The readers have left.
  void rest();
  [[nodiscard]] bool is_idle() const { return tasks_.is_idle(); }
  // Call it before destruction.
  Task<> close();

 private:
  struct Reader {
    BlockNumber next{};
    std::uint64_t blocks_read = 0;
    bool has_read_twice = false;
    BlockNumber planned_end{};
    BlockNumber due_at{};      // the next round starts when it gets here
    BlockNumber judged_end{};  // the leaves before it have been looked at for strays
    bool is_fetching = false;
    bool was_cold = false;  // the last round had to read
    bool has_left = false;
    std::optional<BlockNumber> held_from{};  // the start of the requests that wait for the next round
    Condition round_claimed{};
    std::optional<CopyPlanner> planner{};  // if copies are enabled

    [[nodiscard]] BlockNumber position() const { return held_from.value_or(next); }
    void release_held();
  };
  // The mapped blocks that come next.
  struct Recipe {
    std::vector<BlockNumber> blocks;
    std::vector<BlockId> ids;  // after forwards
    std::vector<ContainerId> sources;
    std::vector<Extent> places;  // if copies are enabled; as CopyPlanner::Need::original
    BlockNumber end{};
  };
  struct Fetch;

  static Task<> wait_for_round(std::shared_ptr<Reader> reader);
  std::optional<Task<>> hold_back(const std::shared_ptr<Reader>& reader, BlockRange range);
  [[nodiscard]] bool is_on_hdd() const { return parts_.devices.medium() == format::Medium::hdd; }
  [[nodiscard]] bool is_due(const Reader& reader) const;
  Task<> run(std::shared_ptr<Reader> reader);
  Task<> run_round(Reader& reader);
  Task<Recipe> read_recipe(BlockRange range, std::size_t most_blocks);
  Task<> note_scatter(Reader& reader);
  [[nodiscard]] std::vector<Fetch> use_read_copies(Reader& reader, std::vector<Fetch> jobs,
                                                   const Recipe& recipe, BlockNumber first) const;
  [[nodiscard]] std::vector<Fetch> claim_visits(const Recipe& recipe, const AssemblyPlan& plan,
                                                BlockNumber first) const;
  Task<> fetch_in_order(std::vector<Fetch> jobs);
  Task<> fetch(Fetch job, Allowance::Permit permit);
  Task<> make_read_copies(std::shared_ptr<Reader> reader);

  const Parts& parts_;
  BlockMap& map_;
  const VolumeId volume_;
  BlockNumber volume_end_{};
  std::vector<std::shared_ptr<Reader>> readers_;  // the most recent first
  std::optional<PastAccessWindow> past_;
  Allowance load_turn_{1};
  TaskGroup tasks_;
  bool is_closing_ = false;
};

}  // namespace slade
