// The catalog's operations. Each checks all that it can, makes one commit, and only then changes the names.

#include <absl/cleanup/cleanup.h>

#include <chrono>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/format/map_shape.h"
#include "core/volume/catalog.h"
#include "core/volume/names.h"

namespace slade {
namespace {

using Record = format::VolumeRecord;

std::uint64_t seconds_since_1970() {
  return static_cast<std::uint64_t>(std::chrono::system_clock::to_time_t(std::chrono::system_clock::now()));
}

// What a copy inherits: not the limits and the protection that an operator gave the original.
Record copy_of(const Record& source, Record::Kind kind, const std::string& name) {
  return {kind, name, source.size_bytes, source.domain_name, source.domain, seconds_since_1970()};
}

void require_unprotected(const Record& record, std::string_view verb) {
  if (record.policy.is_read_only)
    throw Error(EROFS, "cannot {} volume {}: it is set to be read-only", verb, record.name);
}

Task<> call(const std::function<void()>& work) {
  work();
  co_return;
}

}  // namespace

void Catalog::Operation::unlocked(Entry* barred, const std::function<void()>& work) {
  if (barred != nullptr) barred->is_barred = true;
  lock.unlock();
  const absl::Cleanup lift = [&]() ABSL_NO_THREAD_SAFETY_ANALYSIS {
    lock.lock();
    if (barred != nullptr) barred->is_barred = false;
  };
  work();
}

Catalog::MovedSnapshots Catalog::clear_name_for(Operation& operation, const std::string& name,
                                                const std::string& domain, Entry* barred) {
  constexpr std::size_t most_kept_bytes = 100;
  std::vector<EntryPtr> foreign = snapshots_of(name);
  std::erase_if(foreign, [&](const EntryPtr& each) { return each->record.domain_name == domain; });
  if (foreign.empty()) return std::nullopt;
  // The old name comes last, so that a pattern for names that start with it does not grant them.
  std::string aside;
  for (unsigned number = 1; aside.empty() || by_name_.contains(aside) || !snapshots_of(aside).empty();
       ++number)
    aside = fmt::format("_deleted-{}-{}", number, name.substr(0, most_kept_bytes));
  std::map<EntryPtr, Record> records;
  for (const EntryPtr& each : foreign) (records[each] = each->record).name.replace(0, name.size(), aside);
  rewrite(operation, records, barred);
  log::warning("the snapshots that the domain {} had left under the name {} are now under {}",
               foreign.front()->record.domain_name, name, aside);
  return aside;
}

// Release 1 let a volume take a name over another domain's snapshots. Only the volume keeps them hidden.
void Catalog::release_name(Operation& operation, const Entry& volume) {
  clear_name_for(operation, volume.record.name, volume.record.domain_name);
}

void Catalog::add_volume(Operation& operation, Record record) {
  check_name("domain", record.domain_name);
  require_room_for(record.name);
  failure_.require_writable();
  const VolumeId id = volume_ids_.next();
  record.domain = domain_named(record.domain_name, id);
  record.created_at = seconds_since_1970();
  operation.unlocked(nullptr, [&] {
    journal_.begin()->set_volume(id, record);
    journal_.commit_blocking();
  });
  add_entry(id, record, {});
}

void Catalog::fork(Operation& operation, const EntryPtr& source, Record record, const EntryPtr& replaced) {
  if (!replaced) require_room_for(record.name);
  failure_.require_writable();
  const VolumeId id = volume_ids_.next();
  format::VolumeState state;
  operation.unlocked(replaced.get(), [&] {
    if (replaced) replaced->volume->reactor().run(replaced->volume->close());
    // On the source's reactor, and so between two of its changes.
    source->volume->reactor().run(call([&] {
      const Journal::Entry entry = journal_.begin();
      state = source->volume->share(entry);
      entry->add_copy_of_volume(id, record, state);
      if (replaced) replaced->volume->erase(entry);
    }));
    journal_.commit_blocking();
  });
  if (replaced) forget(replaced);
  add_entry(id, record, state);
}

void Catalog::erase(Operation& operation, const EntryPtr& entry, const Veto& veto) {
  require_no_clients(operation, *entry, "delete", veto);
  if (entry->is_barred) return;  // It was provisional, and has just gone with its last client.
  failure_.require_writable();
  operation.unlocked(entry.get(), [&] {
    entry->volume->reactor().run(entry->volume->close());
    entry->volume->erase(journal_.begin());
    journal_.commit_blocking();
  });
  forget(entry);
}

void Catalog::rewrite(Operation& operation, const std::map<EntryPtr, Record>& records, Entry* barred) {
  failure_.require_writable();
  operation.unlocked(barred, [&] {
    {
      const Journal::Entry entry = journal_.begin();
      for (const auto& [each, record] : records) entry->set_volume(each->volume->id(), record);
    }
    journal_.commit_blocking();
  });
  for (const auto& [each, record] : records) {
    by_name_.erase(each->record.name);
    by_name_[record.name] = each;
    each->record = record;
    each->volume->configure(record);
  }
}

Task<> Catalog::discard_from(Volume& volume, std::uint64_t offset) {
  // The block that is cut in two goes first: it is the only step that can run out of space.
  BlockRange beyond{BlockNumber{blocks_covering(offset)}, BlockNumber{blocks_covering(volume.size_bytes())}};
  const std::uint64_t block_end = std::min(raw(beyond.first) * block_bytes, volume.size_bytes());
  if (offset < block_end) co_await volume.clear(offset, block_end - offset, Volume::Clearing::zero);
  while (beyond.first < beyond.end) {
    if (interrupted_) throw Error(Cause::stopping, "sladed is stopping");
    beyond.first = co_await volume.unmap_some(beyond);
    co_await volume.reactor().enter();
  }
}

Catalog::MovedSnapshots Catalog::create(const std::string& name, std::uint64_t size_bytes,
                                        const std::string& domain) {
  Operation operation(*this);
  check_name("volume", name);
  check_volume_size(size_bytes);
  check_name("domain", domain);
  require_room_for(name);
  MovedSnapshots moved = clear_name_for(operation, name, domain);
  add_volume(operation, {Record::Kind::volume, name, size_bytes, domain});
  return moved;
}

void Catalog::resize(const std::string& name, std::uint64_t size_bytes, const Veto& veto) {
  Operation operation(*this);
  const EntryPtr entry = volume_named(name);
  check_volume_size(size_bytes);
  Record record = entry->record;
  const bool shrinks = size_bytes < std::exchange(record.size_bytes, size_bytes);
  if (shrinks) {
    require_unprotected(record, "shrink");
    require_no_clients(operation, *entry, "shrink", veto);
    // The end is discarded first, so that growing again can never bring it back.
    operation.unlocked(entry.get(),
                       [&] { entry->volume->reactor().run(discard_from(*entry->volume, size_bytes)); });
  }
  rewrite(operation, {{entry, record}}, shrinks ? entry.get() : nullptr);
}

void Catalog::change_policy(const std::string& name, const std::function<void(format::VolumePolicy&)>& change,
                            const Veto& veto) {
  Operation operation(*this);
  const EntryPtr entry = kind_of(name) == "snapshot" ? snapshot_named(name) : volume_named(name);
  Record record = entry->record;
  change(record.policy);
  const bool protects = record.policy.is_read_only && !entry->volume->is_read_only();
  if (protects) require_no_clients(operation, *entry, "protect", veto);
  rewrite(operation, {{entry, record}}, protects ? entry.get() : nullptr);
}

Catalog::MovedSnapshots Catalog::rename(const std::string& name, const std::string& new_name) {
  Operation operation(*this);
  std::map<EntryPtr, Record> records;
  MovedSnapshots moved;
  const auto plan = [&](const EntryPtr& entry, const std::string& to) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    require_free(to);
    (records[entry] = entry->record).name = to;
  };
  if (kind_of(name) == "snapshot") {
    const std::string prefix = snapshot_name(volume_part(name), "");
    const std::string snapshot = new_name.substr(new_name.starts_with(prefix) ? prefix.size() : 0);
    check_name("snapshot", snapshot);
    plan(snapshot_named(name), prefix + snapshot);
  } else {
    const std::vector<EntryPtr> snapshots = snapshots_of(name);
    const EntryPtr first =
        by_name_.contains(name) || snapshots.empty() ? volume_named(name) : snapshots.front();
    check_name("volume", new_name);
    require_free(new_name);
    moved = clear_name_for(operation, new_name, first->record.domain_name);
    if (!first->record.is_snapshot()) {
      release_name(operation, *first);
      plan(first, new_name);
    }
    for (const EntryPtr& each : snapshots) {
      if (each->record.domain == first->record.domain)
        plan(each, new_name + each->record.name.substr(name.size()));
    }
  }
  rewrite(operation, records);
  return moved;
}

void Catalog::remove(const std::string& name, const Veto& veto) {
  Operation operation(*this);
  const EntryPtr entry = entry_named(name);
  if (!entry->record.is_snapshot()) release_name(operation, *entry);
  erase(operation, entry, veto);
}

void Catalog::snapshot(const std::string& name, const std::string& snapshot) {
  Operation operation(*this);
  const EntryPtr source = volume_named(name);
  check_name("snapshot", snapshot);
  fork(operation, source, copy_of(source->record, Record::Kind::snapshot, snapshot_name(name, snapshot)));
}

Catalog::MovedSnapshots Catalog::clone(const std::string& snapshot_name, const std::string& new_name) {
  Operation operation(*this);
  const EntryPtr source = snapshot_named(snapshot_name);
  check_name("volume", new_name);
  require_room_for(new_name);
  MovedSnapshots moved = clear_name_for(operation, new_name, source->record.domain_name);
  fork(operation, source, copy_of(source->record, Record::Kind::volume, new_name));
  return moved;
}

void Catalog::roll_back(const std::string& snapshot_name, const Veto& veto) {
  Operation operation(*this);
  const EntryPtr source = snapshot_named(snapshot_name);
  const std::string name(volume_part(snapshot_name));
  if (!by_name_.contains(name))
    throw Error(ENOENT, "volume {} has been deleted; \"volume clone {} {}\" brings it back", name,
                snapshot_name, name);
  const EntryPtr volume = volume_named(name);
  if (volume->record.domain != source->record.domain) {
    throw Error(EINVAL, "{} was taken of an earlier volume, in another domain; clone it instead",
                snapshot_name);
  }
  require_unprotected(volume->record, "roll back");
  require_no_clients(operation, *volume, "roll back", veto);
  Record record = volume->record;
  record.size_bytes = source->record.size_bytes;
  fork(operation, source, record, volume);
}

std::string Catalog::snapshot_for_export(const std::string& name) {
  Operation operation(*this);
  const EntryPtr source = volume_named(name);
  std::string made = snapshot_name(name, provisional_name("", fmt::format("export-{}", volume_ids_.last())));
  fork(operation, source, copy_of(source->record, Record::Kind::snapshot, made));
  return made;
}

std::string Catalog::begin_import(const std::string& name, const std::string& domain) {
  Operation operation(*this);
  check_name("volume", name);
  require_free(name);
  // The id in the name tells this import from another of the same name.
  std::string made = provisional_name(name, fmt::format("import-{}", volume_ids_.last() + 1));
  add_volume(operation, {Record::Kind::volume, made, most_volume_bytes, domain});
  return made;
}

Catalog::MovedSnapshots Catalog::finish_import(const std::string& name, std::uint64_t size_bytes) {
  Operation operation(*this);
  const EntryPtr entry = entry_named(name);
  if (!is_provisional(name) || entry->record.is_snapshot()) throw Error(EINVAL, "{} is not an import", name);
  check_volume_size(size_bytes);
  Record record = entry->record;
  record.name = name.substr(0, name.find('~'));
  record.size_bytes = size_bytes;
  require_free(record.name);
  operation.unlocked(entry.get(),
                     [&] { entry->volume->reactor().run(discard_from(*entry->volume, size_bytes)); });
  MovedSnapshots moved = clear_name_for(operation, record.name, record.domain_name, entry.get());
  rewrite(operation, {{entry, record}}, entry.get());
  return moved;
}

}  // namespace slade
