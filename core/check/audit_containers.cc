#include "core/check/audits.h"
#include "core/container/locators.h"
#include "core/dedup/hasher.h"
#include "core/format/anchors.h"
#include "core/format/hooks.h"
#include "core/format/slot_lists.h"
#include "core/io/buffer_pool.h"
#include "core/io/reactor.h"
#include "core/read/device_reader.h"

namespace slade::check {
namespace {

using format::Table;
using Stage = format::ContainerRecord::Stage;

template <class List>
bool is_whole(const std::optional<List>& list, std::uint32_t slots) {
  return list && list->size() == slots;
}

// They are hints, so whatever is missing is no error. Without a domain, they do not enter their index.
void keep_anchors(Ledger& ledger, ContainerId id, std::optional<DomainId> domain) {
  const std::string key = format::key(Table::anchors, id);
  const std::optional<std::vector<format::Anchor>> anchors = ledger.read(key, format::decode_anchors);
  if (!anchors) return;
  ledger.keep(key, format::encode(*anchors));
  for (const Slot slot : IdRange<Slot>(anchors->size())) {
    if (const format::Anchor anchor = (*anchors)[raw(slot)]; domain && anchor.is_indexed)
      ledger.keep(format::anchor_key(*domain, anchor), format::encode(BlockId(id, slot)));
  }
}

class ContainerAudit {
 public:
  ContainerAudit(Ledger& ledger, const Census& census, const DeviceSet& devices, Reactor& reactor,
                 bool discard_lost)
      : ledger_(ledger), census_(census), devices_(devices), reactor_(reactor), discard_lost_(discard_lost) {}

  // Returns what the container adds to the usage.
  format::Usage audit(ContainerId id, const Census::Entry& entry) {
    id_ = id;
    const format::ContainerRecord& record = entry.record;
    std::vector<format::Cell> counts;
    std::vector<format::Cell> forwards;
    const std::vector<std::uint64_t> targets = read_forwards(ledger_, id, record.slots);
    for (const format::Reference kind : {format::Reference::user, format::Reference::delta}) {
      for (const Slot slot : IdRange<Slot>(record.slots)) {
        if (const std::uint64_t count = census_.count_of({id, slot}, kind); count > 0)
          counts.push_back(format::addition(slot, static_cast<std::int64_t>(count), kind));
      }
    }
    for (const Slot slot : IdRange<Slot>(record.slots)) {
      if (targets[raw(slot)] != 0) forwards.push_back({raw(slot), targets[raw(slot)]});
    }
    Container::Stored stored{record, std::vector<std::uint64_t>(record.slots),
                             less_what_is_deferred(format::encode_additions(counts)),
                             format::encode_assignments(forwards), read_deltas(ledger_, id, record)};
    ledger_.keep(key(Table::container), format::encode(record));
    expect(Table::counts, stored.counts, "list of reference counts");
    expect(Table::forwards, stored.forwards, "list of forwards");
    if (!stored.deltas.empty()) {
      if (ledger_.read(key(Table::deltas), format::decode_deltas) != stored.deltas)
        ledger_.report().errors.add(
            fmt::format("the list of deltas of container {} is missing or damaged", raw(id)));
      ledger_.keep(key(Table::deltas), format::encode(stored.deltas));
    }

    Container container(id);
    container.restore(std::move(stored));
    for (const std::string& queued : container.queue_keys()) {
      ledger_.expect(queued, "", fmt::format("flag \"{}\" of container {}", queued.front(), raw(id)));
    }
    if (!record.extents.empty()) audit_lists(container, record);
    if (!record.extents.empty() && record.is_searched) keep_anchors(ledger_, id, record.domain);
    return container.usage();
  }

 private:
  [[nodiscard]] std::string key(Table table) const { return format::key(table, id_); }
  void expect(Table table, const std::string& value, std::string_view what) {
    ledger_.expect(key(table), value, fmt::format("the {} of container {}", what, raw(id_)));
  }

  // The totals and the queues follow the counts that have been applied. Those stand, if with the deferred
  // changes they give the true ones. Otherwise a repair drops what is deferred.
  std::string less_what_is_deferred(std::string true_counts) {
    const auto fold = [](std::string_view pieces) {
      return format::fold_record(Table::counts, std::string(pieces));
    };
    const std::string deferred = ledger_.read(key(Table::deferred_counts), fold).value_or("");
    if (deferred.empty()) return true_counts;
    std::string applied = ledger_.read(key(Table::counts), fold).value_or("");
    if (fold(applied + deferred) != true_counts) return true_counts;
    // A slot's applied count keeps it alive for as long as anything about it is deferred.
    std::array<std::uint64_t, format::count_cells> counts{};
    format::apply_additions(applied, counts);
    const auto is_counted = [&](format::Cell change) {
      return raw(format::slot_in(change)) < census_.containers().at(id_).record.slots &&
             counts[change.index] > 0 && counts[change.index] < SlotReferences::count_limit;
    };
    if (!std::ranges::all_of(format::decode_additions(deferred), is_counted)) return true_counts;
    ledger_.keep(key(Table::deferred_counts), deferred);
    return applied;
  }

  // Either form will do. Returns whether it is thinned.
  template <class List>
  bool expect_list(Table table, const List& list, const format::ContainerRecord& record,
                   std::string_view what) {
    const bool is_thinned =
        !record.frames.empty() && format::is_thinned(ledger_.read(key(table)).value_or(""));
    expect(table, is_thinned ? format::encode_thinned(list) : format::encode(list), what);
    return is_thinned;
  }

  void audit_lists(const Container& container, const format::ContainerRecord& record) {
    auto checksums = ledger_.read(key(Table::checksums), format::decode_checksums);
    auto fingerprints = ledger_.read(key(Table::fingerprints), format::decode_fingerprints);
    if (!is_whole(checksums, record.slots)) checksums.reset();
    if (!is_whole(fingerprints, record.slots)) fingerprints.reset();
    if (!checksums && !fingerprints) {
      ledger_.report().losses.add(
          fmt::format("both the checksums and the fingerprints of container {}; giving them up means "
                      "trusting its data unverified",
                      raw(id_)));
      if (!discard_lost_) return;
    }
    if (!checksums || !fingerprints) derive_lists(container, record.slots, checksums, fingerprints);

    expect_list(Table::checksums, *checksums, record, "list of checksums");
    const bool is_thinned = expect_list(Table::fingerprints, *fingerprints, record, "list of fingerprints");
    const std::string hooks = format::encode_hooks(record.domain, 0, *fingerprints);
    if (!is_thinned && std::ranges::count(*fingerprints, Fingerprint{}) > 0) {
      // The repair of release 1 took each fingerprint that it could not derive for a hook.
      ledger_.keep(key(Table::hooks), hooks);
    } else if (!hooks.empty()) {
      expect(Table::hooks, hooks, "list of hooks");
    }
    if (record.stage == Stage::indexed) audit_index(container, record, *fingerprints);
    if (has_locators(record)) audit_locators(container, record, *checksums);
  }

  // One that is missing only makes reads slower. One may still have deltas that have died since.
  void audit_locators(const Container& container, const format::ContainerRecord& record,
                      std::span<const std::uint64_t> checksums) {
    const auto without_dead_deltas = [&](std::string_view bytes) {
      format::Locator locator = format::decode_locator(bytes);
      std::erase_if(locator.deltas, [&](const format::Delta& delta) {
        return record.delta_frames[raw(delta.slot)] && container.bases_of(delta.slot).empty();
      });
      return format::encode(locator);
    };
    for (const auto& [name, value] : make_locators(id_, record, checksums, container.deltas())) {
      if (!value) continue;
      if (ledger_.read(name) && ledger_.read(name, without_dead_deltas) != value)
        ledger_.report().errors.add(fmt::format("a locator of container {} is wrong", raw(id_)));
      ledger_.keep(name, *value);
    }
  }

  // Either list, with the data, gives the other. A block that the surviving list does not vouch for gets
  // zeros, which match nothing, so it stays unreadable.
  void derive_lists(const Container& container, std::uint32_t slots,
                    std::optional<std::vector<std::uint64_t>>& checksums,
                    std::optional<std::vector<Fingerprint>>& fingerprints) {
    std::vector<std::uint64_t> new_checksums(slots);
    std::vector<Fingerprint> new_fingerprints(slots);
    const Buffer block = Buffer::from_heap(1);
    for (const Slot slot : IdRange<Slot>(slots)) {
      if (!read_block(container, slot, block)) continue;
      const std::uint64_t checksum = format::checksum(block.bytes());
      std::array<Fingerprint, 1> fingerprint{};
      hasher_->hash(std::array<const std::byte*, 1>{block.bytes().data()}, fingerprint);
      if ((checksums && (*checksums)[raw(slot)] != checksum) ||
          (fingerprints && (*fingerprints)[raw(slot)] != fingerprint[0]))
        continue;
      new_checksums[raw(slot)] = checksum;
      new_fingerprints[raw(slot)] = fingerprint[0];
    }
    if (!checksums) checksums = std::move(new_checksums);
    if (!fingerprints) fingerprints = std::move(new_fingerprints);
  }

  bool read_block(const Container& container, Slot slot, const Buffer& block) {
    std::vector<Lease> leases;
    const BlockLocation location = container.locate(slot, block.bytes(), leases);
    if (!read_frame(location, block.bytes())) return false;
    if (!location.is_delta) return true;
    if (!census_.is_readable({id_, slot})) return false;
    const Buffer bases = Buffer::from_heap(format::most_bases);
    std::size_t count = 0;
    for (const BlockId base : location.bases) {
      const format::ContainerRecord& record = census_.containers().at(base.container()).record;
      ContainerLayout layout;
      layout.restore(record, std::vector<std::uint64_t>(record.slots), {});
      if (!read_frame(layout.locate(base.slot()), bases.block(count++))) return false;
    }
    return format::unpack_delta(block.bytes().first(location.frame.length),
                                bases.bytes().first(count * block_bytes), block.bytes());
  }

  bool read_frame(const BlockLocation& location, std::span<std::byte> block) {
    if (location.kind != BlockLocation::Kind::on_device ||
        devices_.state_of(location.place.device) == format::DeviceState::missing)
      return false;
    bool is_read = false;
    const auto read = [](const DeviceSet& devices, const BlockLocation& from, std::span<std::byte> into,
                         bool& result) -> Task<> { result = co_await read_unverified(devices, from, into); };
    reactor_.run(read(devices_, location, block, is_read));
    return is_read;
  }

  void audit_index(const Container& container, const format::ContainerRecord& record,
                   const std::vector<Fingerprint>& fingerprints) {
    std::uint64_t absent = 0;
    for (const Slot slot : IdRange<Slot>(fingerprints.size())) {
      if (!container.keeps_bytes_of(slot) || fingerprints[raw(slot)] == Fingerprint{}) continue;
      const std::string entry = format::index_key(record.domain, fingerprints[raw(slot)]);
      const BlockId found = ledger_.read(entry, format::decode_block_id).value_or(BlockId());
      // If the index was ever lost, two blocks may have the same contents. Either will do.
      if (found != BlockId(id_, slot) && is_twin(found, fingerprints[raw(slot)])) continue;
      absent += found == BlockId(id_, slot) ? 0 : 1;
      ledger_.keep(entry, format::encode(BlockId(id_, slot)));
    }
    if (absent > record.kept_duplicates)
      ledger_.report().errors.add(fmt::format("the index lacks {} blocks of container {}", absent, raw(id_)));
  }

  [[nodiscard]] bool is_twin(BlockId other, const Fingerprint& fingerprint) const {
    if (!census_.keeps_bytes_of(other) ||
        census_.count_of(other, format::Reference::user) +
                census_.count_of(other, format::Reference::delta) ==
            0 ||
        census_.containers().at(other.container()).record.stage != Stage::indexed) {
      return false;
    }
    const auto list =
        ledger_.read(format::key(Table::fingerprints, other.container()), format::decode_fingerprints);
    return list && raw(other.slot()) < list->size() && (*list)[raw(other.slot())] == fingerprint;
  }

  Ledger& ledger_;
  const Census& census_;
  const DeviceSet& devices_;
  Reactor& reactor_;
  const bool discard_lost_;
  const std::unique_ptr<Hasher> hasher_ = make_hasher();
  ContainerId id_{};
};

// Returns the containers that are dead, and wait for their index entries to be removed.
std::set<ContainerId> keep_retired(Ledger& ledger, const Census& census) {
  std::set<ContainerId> retired;
  ledger.salvage(Table::retired, [&](std::uint64_t number, std::optional<std::string_view> domain) {
    const ContainerId id{number};
    const auto live = census.containers().find(id);
    const std::string list = format::key(Table::fingerprints, id);
    const auto fingerprints = ledger.read(list, format::decode_fingerprints);
    if (!domain || !fingerprints ||
        (live != census.containers().end() && !live->second.record.extents.empty()))
      return;
    ledger.keep(format::key(Table::retired, id), *domain);
    ledger.keep(list, format::encode_thinned(*fingerprints));
    keep_anchors(ledger, id, std::nullopt);
    retired.insert(id);
  });
  return retired;
}

void find_stray_index_entries(Ledger& ledger, const Census& census, const std::set<ContainerId>& retired) {
  std::uint64_t strays = 0;
  try {
    ledger.actual().scan_index([&](std::string_view value) {
      const ContainerId id = format::decode_block_id(value).container();
      const auto live = census.containers().find(id);
      const bool is_indexed =
          live != census.containers().end() && live->second.record.stage == Stage::indexed;
      strays += is_indexed || retired.contains(id) ? 0 : 1;
      return true;
    });
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
    ledger.report().errors.add(fmt::format("the index is damaged: {}", error.what()));
  }
  if (strays > 0)
    ledger.report().errors.add(fmt::format("the index has {} entries that belong to no container", strays));
}

}  // namespace

void audit_containers(Ledger& ledger, const Census& census, const DeviceSet& devices, Reactor& reactor,
                      bool discard_lost, Derived& derived) {
  ContainerAudit audit(ledger, census, devices, reactor, discard_lost);
  for (const auto& [id, entry] : census.containers()) {
    const format::Usage usage = audit.audit(id, entry);
    derived.pool.usage += usage;
    if (const auto origin = derived.volumes.find(entry.record.origin); origin != derived.volumes.end()) {
      origin->second.usage += usage;
    }
    derived.pool.last_volume = std::max<std::uint64_t>(
        {derived.pool.last_volume, raw(entry.record.origin), raw(entry.record.domain)});
  }
  const std::set<ContainerId> retired = keep_retired(ledger, census);
  find_stray_index_entries(ledger, census, retired);
  derived.pool.last_container = std::max({derived.pool.last_container, raw(census.highest_named()),
                                          retired.empty() ? 0 : raw(*retired.rbegin())});
}

}  // namespace slade::check
