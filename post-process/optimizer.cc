#include "post-process/optimizer.h"

#include <absl/cleanup/cleanup.h>

#include "core/base/error.h"

namespace slade::post {
namespace {

// Guests may go on making orphans.
constexpr int most_rebasing_passes = 8;

}  // namespace

// One call of optimize(). Each stage leaves for later what guests write after it has begun, or it might never
// end.
class Optimizer::Run {
 public:
  Run(const Optimizer& optimizer, const OnProgress& on_progress, format::Effort effort)
      : parts_(optimizer.parts_),
        compression_(optimizer.compression_),
        on_progress_(on_progress),
        is_deep_(effort == format::Effort::strong) {}

  bool run() {
    parts_.journal.commit_blocking();
    while (parts_.reaper.step()) go_on();
    round_.last = ContainerId{parts_.containers.last_id()};
    settle();
    total_blocks_ = backlog_blocks();
    parts_.purger.purge_if_due();
    while (has_room_for_metadata() && step(parts_.jobs.surveyor)) go_on();
    merge_and_move();
    rebase();

    const std::uint64_t relocated = parts_.jobs.relocator.moved_blocks();
    // Forwards hide how scattered a leaf is, and straightening leaves new ones.
    rewrite_maps();
    const std::uint64_t gathered = parts_.jobs.relocator.moved_blocks();
    straighten();
    if (parts_.jobs.relocator.moved_blocks() != gathered) rewrite_maps();
    if (parts_.jobs.relocator.moved_blocks() != relocated) {
      // That has left dead blocks even in containers that it made itself.
      round_.last = ContainerId{parts_.containers.last_id()};
      round_.moved.clear();
    }
    merge_and_move();
    while (has_room_for_metadata() && step(parts_.jobs.segmenter)) go_on();
    if (is_deep_) deepen();
    parts_.crew.note_lack_of_room(round_.has_lacked_room());

    if (parts_.read_copies.drop_stale()) settle();
    repack();
    while (parts_.space.discard_some()) go_on();
    parts_.tidier.tidy();
    parts_.sink.checkpoint();
    if (!round_.problems.empty()) throw Error(EIO, "{}", round_.problems.front());
    return !round_.has_lacked_room() && !rebasing_lacked_room_;
  }

 private:
  [[nodiscard]] std::uint64_t backlog_blocks() const {
    // A block counts once for the backlog, and once for each later stage that it has yet to pass.
    const format::Usage usage = parts_.totals.usage();
    const std::uint64_t backlog = Backlog(usage, compression_).blocks;
    return backlog + (parts_.jobs.searcher.is_enabled() ? usage.pending + usage.unsearched : 0) +
           (is_deep_ ? usage.uncompressed + usage.weak : 0);
  }

  [[nodiscard]] std::uint64_t moved_blocks() const {
    JobFigures figures;
    parts_.crew.add_figures(figures);
    parts_.jobs.add_figures(figures);
    return figures.moved_blocks;
  }

  [[nodiscard]] bool has_room_for_metadata() const { return !parts_.space.find_shortage(); }

  void go_on() const {
    do {
      parts_.crew.require_running();
      on_progress_((total_blocks_ - std::min(total_blocks_, backlog_blocks())) * block_bytes,
                   total_blocks_ * block_bytes);
    } while (parts_.space.find_shortage() && parts_.space.discard_some());
  }

  void settle() const {
    parts_.settler.settle_blocking();
    const bool has_recounted = parts_.recounter.catch_up([this] {
      go_on();
      return true;
    });
    if (has_recounted) parts_.settler.settle_blocking();
  }

  bool step(Job& job) {
    return takeover_.run(round_, [&job](Worker& /*worker*/, Round& round) { return job.step(round); });
  }

  // For what is not a step, and must not be done beside one.
  void prepare(const std::function<void()>& change) {
    takeover_.run(round_, [&change](Worker& /*worker*/, Round& /*round*/) {
      change();
      return false;
    });
  }

  void move_all() {
    const Crew::Takeover helpers(parts_.crew, Crew::Takeover::For::an_operator,
                                 Round{round_.last, round_.scope});
    while (takeover_.step(round_)) go_on();
  }

  // A move that found no room is tried again for as long as the others make some.
  void merge_and_move() {
    for (std::optional<std::uint64_t> moved; std::exchange(moved, moved_blocks()) != moved_blocks();) {
      round_.refused.clear();
      do {
        move_all();
        settle();
        parts_.purger.purge_if_due();
      } while (takeover_.step(round_));
      if (!round_.has_lacked_room()) break;
    }
  }

  // Passes go on for as long as they store anything afresh. Each such frees more than it takes.
  void rebase() {
    Rebaser& rebaser = parts_.jobs.rebaser;
    const auto step_in_pass = [&](Worker& /*worker*/, Round& round) {
      return has_room_for_metadata() && rebaser.is_in_pass() && rebaser.step(round);
    };
    for (int passes = 0; passes < most_rebasing_passes && parts_.totals.usage().orphans > 0; ++passes) {
      const std::uint64_t moved = moved_blocks();
      prepare([&] { rebaser.start_over(); });
      while (takeover_.run(round_, step_in_pass)) go_on();
      rebasing_lacked_room_ = round_.has_lacked_room();
      if (moved_blocks() == moved) return;
      settle();
      round_.moved.clear();
      merge_and_move();
    }
  }

  void deepen() {
    round_.scope.deepens_after_days = 0;
    move_all();
    round_.scope.deepens_after_days.reset();
  }

  // It leaves dead blocks in many containers at once, which are compacted only when they take much.
  void straighten() {
    Straightener& straightener = parts_.jobs.straightener;
    prepare([&] { straightener.take_all(); });
    const absl::Cleanup give_back = [&] { prepare([&] { straightener.take_only_queued(); }); };
    while (step(straightener)) {
      go_on();
      const std::uint64_t dead_bytes = parts_.totals.usage().dead_bytes;
      const std::uint64_t used_bytes = parts_.totals.used_blocks() * block_bytes;
      if (dead_bytes < used_bytes / 3 && parts_.jobs.relocator.has_room()) continue;
      round_.moved.clear();
      move_all();
    }
  }

  // Passes go on for as long as they shorten the queue.
  void rewrite_maps() {
    MapRewriter& rewriter = parts_.jobs.rewriter;
    const auto step_in_pass = [&](Worker& /*worker*/, Round& round) {
      return has_room_for_metadata() && rewriter.is_in_pass() && rewriter.step(round);
    };
    for (std::uint64_t before = UINT64_MAX; parts_.totals.usage().rewritable < before;) {
      before = parts_.totals.usage().rewritable;
      prepare([&] { rewriter.start_over(); });
      while (takeover_.run(round_, step_in_pass)) go_on();
      settle();
    }
  }

  // Passes go on for as long as they move anything, and not for as long as guests make holes.
  void repack() {
    Repacker& repacker = parts_.jobs.repacker;
    const auto step_in_pass = [&](Worker& /*worker*/, Round& round) {
      return repacker.step(round) && repacker.is_in_pass();
    };
    for (std::optional<std::uint64_t> moved; std::exchange(moved, moved_blocks()) != moved_blocks();) {
      go_on();
      prepare([&] { repacker.start_over(); });
      while (takeover_.run(round_, step_in_pass)) go_on();
    }
  }

  const Parts& parts_;
  const format::Compression compression_;
  const OnProgress& on_progress_;
  const bool is_deep_;
  Crew::Takeover takeover_{parts_.crew, Crew::Takeover::For::an_operator};
  Round round_;
  std::uint64_t total_blocks_ = 0;
  bool rebasing_lacked_room_ = false;
};

bool Optimizer::optimize(const OnProgress& on_progress, format::Effort effort) {
  return Run(*this, on_progress, effort).run();
}

void Optimizer::merge(const std::function<void()>& on_step) {
  parts_.journal.commit_blocking();
  Crew::Takeover takeover(parts_.crew, Crew::Takeover::For::an_operator);
  Round round{ContainerId{parts_.containers.last_id()}};
  const Crew::Step merge_some = [](Worker& worker, Round& own) { return worker.merge(own); };
  // The steps of other jobs must not keep it waiting.
  const auto has_any_left = [&] {
    bool has_any = false;
    const auto look = [&](std::uint64_t id, std::string_view /*value*/) {
      has_any = ContainerId{id} <= round.last && !round.passed_over.contains(ContainerId{id});
      return !has_any && ContainerId{id} < round.last;
    };
    parts_.metadata.scan(format::Table::pending, 0, look);
    return has_any;
  };
  while (!parts_.space.find_shortage() && has_any_left() && takeover.step(round, merge_some)) {
    parts_.crew.require_running();
    on_step();
  }
}

void Optimizer::free_space_now() {
  Crew::Takeover takeover(parts_.crew, Crew::Takeover::For::a_writer);
  const auto is_short = [&] {
    while (parts_.space.find_shortage() && parts_.space.discard_some()) continue;
    parts_.crew.require_running();
    return parts_.space.is_exhausted();
  };
  const Round pressing{.scope = {.compaction = Urgency::pressing}};
  Round round = pressing;
  // In a large pool a sweep takes longer than a guest will wait, and a move may free enough long before.
  const std::function<bool()> compact_meanwhile = [&] {
    if (is_short()) takeover.step(round);
    return is_short();
  };
  const auto recount = [&] {
    if (is_short() && parts_.recounter.catch_up(compact_meanwhile)) parts_.settler.settle_blocking();
  };
  try {
    for (recount(); is_short() && parts_.reaper.step(); recount()) parts_.settler.settle_blocking();
    // The reaper's own thread may have done the last batch.
    recount();
  } catch (const Error& error) {
    // Damage in their queues must not keep the other jobs from making room.
    if (!error.is(Cause::damage)) throw;
  }
  round = pressing;
  const auto repack = [&](Worker& /*worker*/, Round& own) {
    return parts_.storage.shortage() && parts_.jobs.repacker.step(own);
  };
  while (is_short() && (takeover.step(round) || takeover.run(round, repack))) continue;
}

}  // namespace slade::post
