#include "replication/snapshot_schedule.h"

#include "core/base/log.h"
#include "replication/retention.h"

namespace slade::replication {
namespace {

struct History {
  std::vector<format::VolumeRecord> records;
  std::vector<VolumeId> ids;
};

History history_of(const Catalog& catalog, const std::string& volume) {
  History history;
  for (Catalog::Listing& each : catalog.history(volume)) {
    history.records.push_back(std::move(each.record));
    history.ids.push_back(each.volume->id());
  }
  return history;
}

}  // namespace

void SnapshotSchedule::tend() {
  const Lock turn(turn_);
  const std::uint64_t now = clock_.seconds_since_1970();
  const std::uint64_t version = catalog_.version();
  if (now / 60 == tended_minute_ && version == tended_version_) return;
  tended_minute_ = now / 60;
  tended_version_ = version;
  const std::vector<std::string> volumes = catalog_.scheduled_volumes();
  take_due(volumes, now);
  for (const std::string& volume : volumes) prune(volume);
}

void SnapshotSchedule::take_due(const std::vector<std::string>& volumes, std::uint64_t now) {
  std::vector<std::string> due;
  for (const std::string& name : volumes) {
    const std::optional<Catalog::Listing> volume = catalog_.look_up(name);
    if (volume && is_snapshot_due(volume->record, history_of(catalog_, name).records, now))
      due.push_back(name);
  }
  std::optional<std::string> trouble;
  try {
    if (!due.empty()) {
      const std::string name = catalog_.new_snapshot_name("auto");
      catalog_.snapshot(due, name, format::Maker::schedule);
      log::info("took the scheduled snapshot {} of {}", name,
                due.size() == 1 ? due.front() : fmt::format("{} volumes", due.size()));
    }
  } catch (const Error& error) {
    trouble = fmt::format("scheduled snapshots cannot be taken: {}", error.what());
  }
  const Lock lock(mutex_);
  if (trouble && trouble != trouble_) log::warning("{}", *trouble);
  trouble_ = std::move(trouble);
}

void SnapshotSchedule::prune(const std::string& volume) {
  const std::optional<Catalog::Listing> own = catalog_.look_up(volume);
  if (!own) return;
  const History history = history_of(catalog_, volume);
  for (const std::size_t place : find_expired(own->record, history.records)) {
    try {
      if (catalog_.prune(history.ids[place], veto_))
        log::info("pruned snapshot {}", history.records[place].name);
    } catch (const Error& error) {
      log::debug("{}", error.what());
    }
  }
}

std::optional<std::string> SnapshotSchedule::trouble() const {
  const Lock lock(mutex_);
  return trouble_;
}

}  // namespace slade::replication
