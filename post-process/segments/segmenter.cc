#include "post-process/segments/segmenter.h"

#include "core/base/extents.h"

namespace slade::post {
namespace {

constexpr std::size_t most_searched_per_step = 32;
// A container is not written again to save less than this share of it.
constexpr std::uint64_t least_saved_share_divisor = 64;

}  // namespace

std::vector<ContainerId> Segmenter::find_due(Round& round) const {
  std::vector<ContainerId> due;
  parts_.metadata.scan(format::Table::unsearched, 0, [&](std::uint64_t number, std::string_view /*value*/) {
    const ContainerId id{number};
    if (id > round.last) return false;
    if (!round.passed_over.contains(id) && !round.refused[format::Table::unsearched].contains(id) &&
        !parts_.claims.is_claimed(id) && !parts_.is_in_use(id, round))
      due.push_back(id);
    return due.size() < most_searched_per_step;
  });
  return due;
}

bool Segmenter::step(Round& round) {
  if (!searcher_.is_enabled() || round.has_given_up(format::Table::unsearched)) return false;
  std::vector<Rewrite> batch;
  std::uint64_t blocks = 0;
  bool has_tried = false;
  for (const ContainerId id : find_due(round)) {
    ContainerClaims::Claim claim = parts_.claims.try_claim(id);
    if (!claim || !parts_.metadata.get(format::key(format::Table::unsearched, id))) continue;
    has_tried = true;
    try {
      Rewrite rewrite(parts_, searcher_.workspace(), std::move(claim));
      const Outcome outcome = segment(rewrite);
      blocks += rewrite.live_blocks();
      if (outcome == Outcome::no_room) round.refused[format::Table::unsearched].insert(id);
      if (outcome == Outcome::needless) round.passed_over.insert(id);
      if (outcome <= Outcome::moves) batch.push_back(std::move(rewrite));
      if (outcome == Outcome::moves) break;
    } catch (const Error& error) {
      parts_.failure.require_writable();
      round.note_problem(id, "search", error);
    }
    if (blocks >= round.scope.blocks_per_step) break;
  }
  Rewrite::commit(parts_, batch, round);
  return has_tried;
}

Segmenter::Outcome Segmenter::segment(Rewrite& rewrite) {
  const format::ContainerRecord& record = rewrite.record();
  const std::uint64_t before = count_blocks(record.space());
  const MoveTarget target = MoveTarget::for_shrinking(space_, storage_, record.tier);
  if (before > target.room_blocks()) return Outcome::no_room;
  if (!rewrite.read()) return Outcome::needless;

  auto [found, bases] = searcher_.search(rewrite, [](Slot /*slot*/, bool is_delta) { return !is_delta; });
  rewrite.end_search(std::move(found.anchors));
  if (!found.deltas.empty() && found.saved_bytes >= before * block_bytes / least_saved_share_divisor) {
    rewrite.add_deltas(std::move(found.deltas), std::move(bases));
    const format::Compression compression = searcher_.compression_for(record);
    if (const std::uint64_t needed = rewrite.pack(compression); needed < before) {
      if (!target.write(rewrite, needed, compression)) return Outcome::no_room;
      moved_blocks_ += needed;
      return Outcome::moves;
    }
  }
  rewrite.note_tried(record.compression, record.effort);
  return Outcome::stays;
}

}  // namespace slade::post
