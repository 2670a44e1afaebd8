#include "core/commit/recount_batch.h"

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {
namespace {

// Guests' flushes wait behind a batch's commit, so it is kept short.
constexpr std::size_t most_recounted_slots = 32 * kib;

}  // namespace

RecountBatch::RecountBatch(const Metadata& metadata, ContainerTable& table, ContainerId from,
                           std::size_t most, std::set<ContainerId>& unreadable) {
  const auto is_full = [&] { return containers_.size() >= most || changed_slots_ >= most_recounted_slots; };
  std::uint64_t next = raw(from);
  const auto take_next = [&] {
    const ContainerId id{next++};
    try {
      if (!unreadable.contains(id)) take(metadata, table, id);
    } catch (const Error& error) {
      if (!error.is(Cause::damage)) throw;
      log::error("container {} is set aside until \"sladectl check --repair\": {}", raw(id), error.what());
      unreadable.insert(id);
    }
  };
  try {
    metadata.scan(format::Table::deferred_counts, next,
                  [&](std::uint64_t number, std::string_view /*value*/) {
                    next = number;
                    is_full() ? void(next_ = ContainerId{next}) : take_next();
                    return !next_;
                  });
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
    // Ids are tried one by one, until scanning works again.
    for (const std::uint64_t end = next + most; next < end && next <= table.last_id() && !is_full();)
      take_next();
    if (next <= table.last_id()) next_ = ContainerId{next};
  }
}

void RecountBatch::take(const Metadata& metadata, ContainerTable& table, ContainerId id) {
  ContainerPtr container = table.load(id);
  // In this order, so that a commit which comes between is noticed. What a scan has is too old for that.
  const std::uint64_t deferrals = container->deferrals();
  const std::optional<std::string> record = metadata.get(format::key(format::Table::deferred_counts, id));
  if (!record) return;
  std::vector<format::Cell> changes = format::decode_additions(*record);
  // In the commit, that would fail the pool at every start.
  container->require_countable(changes);
  changed_slots_ += changes.size();
  recounts_.push_back({id, deferrals, std::move(changes)});
  containers_.push_back(std::move(container));
}

bool RecountBatch::add_to(Journal& journal) {
  if (recounts_.empty()) return false;
  const Journal::Entry entry = journal.begin();
  for (Changes::Recount& each : std::exchange(recounts_, {})) entry->recount(std::move(each));
  return true;
}

}  // namespace slade
