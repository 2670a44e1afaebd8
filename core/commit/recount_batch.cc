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
  const auto take = [&](ContainerId id) {
    ContainerPtr container = table.load(id);
    // In this order, so that a commit which comes between is noticed. What the scan has is too old for that.
    const std::uint64_t deferrals = container->deferrals();
    const std::optional<std::string> record = metadata.get(format::key(format::Table::deferred_counts, id));
    recounts_.push_back({id, deferrals, format::decode_additions(record.value_or(""))});
    changed_slots_ += recounts_.back().changes.size();
    containers_.push_back(std::move(container));
  };
  metadata.scan(
      format::Table::deferred_counts, raw(from), [&](std::uint64_t number, std::string_view /*value*/) {
        const ContainerId id{number};
        if (containers_.size() >= most || changed_slots_ >= most_recounted_slots) next_ = id;
        try {
          if (!next_ && !unreadable.contains(id)) take(id);
        } catch (const Error& error) {
          if (!error.is(Cause::damage)) throw;
          log::error("container {} is set aside until \"sladectl check --repair\": {}", number, error.what());
          unreadable.insert(id);
        }
        return !next_;
      });
}

bool RecountBatch::add_to(Journal& journal) {
  if (recounts_.empty()) return false;
  const Journal::Entry entry = journal.begin();
  for (Changes::Recount& each : std::exchange(recounts_, {})) entry->recount(std::move(each));
  return true;
}

}  // namespace slade
