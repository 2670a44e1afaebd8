#pragma once

#include "core/commit/pool_totals.h"
#include "post-process/segments/searcher.h"

namespace slade::post {

// Stores deltas afresh, in full or on other bases, where that frees the orphans that they keep alive. There
// is no map from a base to its deltas, so a pass goes through all the containers that have any.
class Rebaser final : public Job {
 public:
  Rebaser(Parts parts, Searcher& searcher, BlockSpace& space, const StorageStatus& storage,
          const PoolTotals& totals)
      : parts_(parts), searcher_(searcher), space_(space), storage_(storage), totals_(totals) {}

  // False if no pass is under way, and too little has changed to begin one.
  bool step(Round& round) override;
  void add_figures(JobFigures& figures) const override { figures.moved_blocks += moved_blocks_; }
  // Begins a pass, if there are orphans.
  void start_over();
  [[nodiscard]] bool is_in_pass() const { return next_.has_value(); }

 private:
  struct Orphan {
    std::uint64_t bytes = 0;  // with its metadata
    std::uint64_t deltas = 0;
    std::uint64_t chosen_deltas = 0;
  };
  // The deltas of one container that are to be stored afresh, and what they keep alive.
  struct Choice {
    std::set<Slot> slots;
    std::map<BlockId, Orphan> orphans;
  };

  bool is_worth_a_pass();
  void end_pass();
  [[nodiscard]] Choice choose(ContainerId id) const;
  // Gives how many blocks it has worked on.
  std::uint64_t rebase(ContainerId id, const Choice& choice, Round& round);
  [[nodiscard]] double expect_freed_bytes(const Choice& choice, bool are_close_copies, bool is_short) const;

  const Parts parts_;
  Searcher& searcher_;
  BlockSpace& space_;
  const StorageStatus& storage_;
  const PoolTotals& totals_;
  std::atomic<std::uint64_t> moved_blocks_ = 0;
  std::optional<std::uint64_t> next_;  // the container at which the pass goes on
  std::uint64_t orphans_at_pass_start_ = 0;
  std::uint64_t settled_orphans_ = 0;  // no more than the last pass has looked at
  bool has_rebased_ = false;           // these two: in the last pass
  bool has_skipped_ = false;
  // What rebasing these was expected to free, when that proved too little.
  std::map<ContainerId, double> not_worth_it_;
  Clock::Time pass_began_{};
  std::optional<Clock::Time> pass_ended_;
  Clock::Time::duration pass_took_{};
};

}  // namespace slade::post
