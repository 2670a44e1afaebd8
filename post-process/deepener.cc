#include "post-process/deepener.h"

#include "core/base/extents.h"

namespace slade::post {
namespace {

// A container is not written again to save less than this share of it.
constexpr std::uint64_t least_deepening_gain_divisor = 128;

}  // namespace

bool Deepener::step(Round& round) {
  if (!round.scope.deepens_after_days || compression_ == format::Compression::none ||
      round.has_given_up(format::Table::weak))
    return false;
  ContainerClaims::Claim claim = claim_next(round);
  if (!claim) return false;
  const ContainerId id = claim.id();
  try {
    Rewrite rewrite(parts_, workspace_, std::move(claim));
    deepen(rewrite, round);
  } catch (const Error& error) {
    parts_.failure.require_writable();
    round.note_problem(id, "recompress", error);
  }
  return true;
}

// Containers are compressed roughly in the order of their ids, so the first that is too young ends the
// search.
ContainerClaims::Claim Deepener::claim_next(Round& round) const {
  const std::uint32_t today = raw(parts_.clock.today());
  std::optional<ContainerClaims::Claim> found;
  parts_.metadata.scan(format::Table::weak, 0, [&](std::uint64_t number, std::string_view /*value*/) {
    const ContainerId id{number};
    if (id > round.last) return false;
    if (round.passed_over.contains(id) || round.refused[format::Table::weak].contains(id) ||
        parts_.is_too_hot(id, round))
      return true;
    ContainerClaims::Claim claim = parts_.claims.try_claim(id);
    // Another worker may have dealt with it since the scan began.
    if (!claim || !parts_.metadata.get(format::key(format::Table::weak, id))) return true;
    try {
      // A day that is still to come was that of a wrong clock.
      const std::uint32_t day = raw(parts_.containers.load(id)->record().compressed_on);
      if (day > today || today - day >= round.scope.deepens_after_days.value_or(0))
        found.emplace(std::move(claim));
      return false;
    } catch (const Error& error) {
      round.note_problem(id, "recompress", error);
      return true;
    }
  });
  return found ? std::move(*found) : ContainerClaims::Claim();
}

void Deepener::deepen(Rewrite& rewrite, Round& round) {
  const format::ContainerRecord& record = rewrite.record();
  const std::uint64_t before = count_blocks(record.space());
  const MoveTarget target = MoveTarget::for_shrinking(space_, storage_, record.tier);
  const std::uint64_t needed =
      before <= target.room_blocks() ? rewrite.pack(compression_, format::Effort::strong) : 0;
  if (needed + before / least_deepening_gain_divisor >= before) {
    rewrite.note_tried(record.compression, format::Effort::strong);
  } else if (needed > 0 && target.write(rewrite, needed, compression_)) {
    moved_blocks_ += needed;
  } else {
    (rewrite.live_blocks() > 0 ? round.refused[format::Table::weak] : round.passed_over).insert(rewrite.id());
    return;
  }
  Rewrite::commit(parts_, {&rewrite, 1}, round);
}

}  // namespace slade::post
