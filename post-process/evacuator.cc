#include "post-process/evacuator.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade::post {
namespace {

constexpr std::size_t most_evacuated_per_step = 8;
constexpr std::size_t most_looked_at_per_step = 4096;

bool lies_on(const format::ContainerRecord& record, DeviceId device) {
  return std::ranges::count(record.space(), device, &Extent::device) > 0;
}

}  // namespace

std::vector<ContainerId> Evacuator::find_due(Pass& pass, Round& round) const {
  std::vector<ContainerId> due;
  std::size_t seen = 0;
  const std::uint64_t from = std::exchange(pass.next_container, std::nullopt).value();
  parts_.metadata.scan(format::Table::container, from, [&](std::uint64_t number, std::string_view record) {
    if (ContainerId{number} > round.last) return false;
    if (due.size() == most_evacuated_per_step || ++seen > most_looked_at_per_step) {
      pass.next_container = number;
      return false;
    }
    try {
      if (lies_on(format::decode_container(record), pass.device)) due.push_back(ContainerId{number});
    } catch (const Error& error) {
      round.note_problem(ContainerId{number}, "move", error);
    }
    return true;
  });
  return due;
}

void Evacuator::step(Pass& pass, Round& round) {
  move(find_due(pass, round), pass, round);
}

void Evacuator::move(std::span<const ContainerId> ids, Pass& pass, Round& round) {
  std::vector<Rewrite> batch;
  for (const ContainerId id : ids) {
    ContainerClaims::Claim claim = parts_.claims.try_claim(id);
    pass.busy += claim ? 0 : 1;
    if (!claim) continue;
    try {
      Rewrite rewrite(parts_, workspace_, std::move(claim));
      if (lies_on(rewrite.record(), pass.device) && move(rewrite, pass)) batch.push_back(std::move(rewrite));
    } catch (const Error& error) {
      parts_.failure.require_writable();
      round.note_problem(id, "move", error);
    }
  }
  Rewrite::commit(parts_, batch, round);
  pass.moved += batch.size();
}

// It stays compressed as it is.
bool Evacuator::move(Rewrite& rewrite, Pass& pass) const {
  const format::ContainerRecord& record = rewrite.record();
  if (record.stage == format::ContainerRecord::Stage::open) {
    ++pass.busy;
    return false;
  }
  const bool trusts_marks = pass.damage == Damage::passed_over && !record.damaged.empty();
  const std::size_t unreadable = trusts_marks ? record.damaged.size() : rewrite.read_despite_damage();
  if (unreadable > 0 && pass.damage != Damage::given_up) {
    pass.unreadable_blocks += unreadable;
    return false;
  }
  const std::uint64_t needed =
      rewrite.pack(record.is_shrunk() ? record.compression : format::Compression::none);
  if (needed == 0) return false;
  const MoveTarget target(space_, storage_, {{format::Tier::capacity}, {format::Tier::fast}});
  if (target.write(rewrite, needed, record.compression)) return true;
  ++pass.without_room;
  return false;
}

}  // namespace slade::post
