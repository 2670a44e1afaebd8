#include <absl/container/flat_hash_set.h>

#include "core/check/audits.h"
#include "core/format/deltas.h"
#include "core/volume/map_shape.h"

namespace slade::check {
namespace {

using format::Table;

constexpr unsigned root_level = 3;
// No page has this id, so a volume whose root is not known gives errors, not zeros.
constexpr PageId unknown_root{std::uint64_t{1} << 62};

std::vector<std::uint64_t> decode_page(std::string_view record) {
  std::vector<std::uint64_t> cells(format::table_cells);
  format::apply_assignments(record, cells);
  return cells;
}

class MapWalk {
 public:
  MapWalk(Ledger& ledger, Census& census, bool discard_lost, Derived& derived)
      : ledger_(ledger), census_(census), discard_lost_(discard_lost), derived_(derived) {}

  // Leaves in `state` its root, which may have been discarded, and its number of mapped blocks.
  void walk_volume(const format::VolumeRecord& record, format::VolumeState& state) {
    volume_ = &record;
    mapped_ = 0;
    if (state.root != PageId{} && !walk(state.root, root_level, 0)) state.root = {};
    state.usage.logical = mapped_;
    report_loss();
  }

  // Pages that no volume reaches may be all that is left of one. They and their blocks are kept, so that
  // nothing is destroyed unasked. Their level is not known, so any cell may be a block id.
  void keep_orphans() {
    std::uint64_t orphans = 0;
    ledger_.salvage(Table::map_page, [&](std::uint64_t number, std::optional<std::string_view> value) {
      const std::string key = format::key(Table::map_page, number);
      const auto cells =
          value && !visited_.contains(PageId{number}) ? ledger_.read(key, decode_page) : std::nullopt;
      if (!cells || std::all_of(cells->begin(), cells->end(), [](std::uint64_t cell) { return cell == 0; }))
        return;
      ++orphans;
      if (discard_lost_) return;
      ledger_.keep(key, *value);
      derived_.pool.last_page = std::max(derived_.pool.last_page, number);
      for (const std::uint64_t cell : *cells) {
        if (census_.is_readable(BlockId(cell))) census_.count_reference(BlockId(cell));
      }
    });
    if (orphans > 0)
      ledger_.report().losses.add(fmt::format("the volume and the offset of {} map pages", orphans));
  }

 private:
  // Returns whether the page's parent should go on naming it.
  bool walk(PageId id, unsigned level, std::uint64_t first_block) {
    if (id != unknown_root) derived_.pool.last_page = std::max(derived_.pool.last_page, raw(id));
    const std::string key = format::key(Table::map_page, id);
    const std::optional<std::vector<std::uint64_t>> cells = ledger_.read(key, decode_page);
    if (!cells || !visited_.insert(id).second) {
      note_loss(first_block, blocks_per_cell(level + 1),
                cells ? "its map page is used twice" : "its map is missing or damaged");
      return !discard_lost_;
    }
    std::vector<format::Cell> kept;
    for (std::uint32_t index = 0; index < format::table_cells; ++index) {
      const std::uint64_t value = (*cells)[index];
      const std::uint64_t block = first_block + index * blocks_per_cell(level);
      if (value != 0 && (level > 0 ? walk(PageId{value}, level - 1, block) : visit(BlockId(value), block))) {
        kept.push_back({index, value});
      }
    }
    if (!kept.empty()) ledger_.keep(key, format::encode_assignments(kept));
    return !kept.empty();
  }

  bool visit(BlockId id, std::uint64_t block) {
    if (!census_.is_readable(id)) {
      note_loss(block, 1, "the record of where its data lies is missing or damaged");
      if (discard_lost_) return false;
    }
    census_.count_reference(id);
    ++mapped_;
    return true;
  }

  void note_loss(std::uint64_t first, std::uint64_t blocks, std::string_view cause) {
    if (first != loss_.end() || cause != cause_) {
      report_loss();
      loss_.first = first;
    }
    loss_.count += blocks;
    cause_ = cause;
  }

  void report_loss() {
    const RangeSet::Range loss = std::exchange(loss_, {});
    if (loss.count == 0) return;
    const std::uint64_t offset = loss.first * block_bytes;
    const std::uint64_t end = std::clamp(volume_->size_bytes, offset, loss.end() * block_bytes);
    const bool is_deleted = volume_->kind == format::VolumeRecord::Kind::deleted;
    ledger_.report().losses.add(fmt::format("{}volume {}, {} bytes at offset {}: {}",
                                            is_deleted ? "deleted " : "", volume_->name, end - offset, offset,
                                            cause_));
  }

  Ledger& ledger_;
  Census& census_;
  const bool discard_lost_;
  Derived& derived_;
  absl::flat_hash_set<PageId> visited_;
  const format::VolumeRecord* volume_ = nullptr;
  std::uint64_t mapped_ = 0;
  RangeSet::Range loss_;
  std::string_view cause_;
};

}  // namespace

void audit_maps(Ledger& ledger, Census& census, bool discard_lost, Derived& derived) {
  std::set<VolumeId> ids;
  for (const Table table : {Table::volume, Table::volume_state}) {
    ledger.salvage(table, [&](std::uint64_t id, std::optional<std::string_view> value) {
      if (value || ledger.read(format::spare_key(table, id))) ids.insert(static_cast<VolumeId>(id));
    });
  }
  try {
    const std::uint64_t first = format::number_in_key(format::spare_key(Table::volume, 0));
    ledger.actual().scan(Table::spare, first, [&](std::uint64_t number, std::string_view /*value*/) {
      if (number - first <= UINT32_MAX) ids.insert(static_cast<VolumeId>(number - first));
      return true;
    });
  } catch (const Error& error) {
    if (error.code() != EBADMSG) throw;
  }
  MapWalk walk(ledger, census, discard_lost, derived);
  for (const VolumeId id : ids) {
    std::optional<format::VolumeRecord> record =
        ledger.read_either(Table::volume, raw(id), format::decode_volume);
    if (!record) {
      const std::string name = fmt::format("recovered-{}", raw(id));
      record = format::VolumeRecord{{}, name, most_volume_bytes, name, DomainId{raw(id)}};
      ledger.report().losses.add(
          fmt::format("the name, size and domain of a volume; a repair keeps its data as {}", name));
    }
    ledger.expect(format::key(Table::volume, id), format::encode(*record),
                  "the record of volume " + record->name);
    ledger.expect(format::spare_key(Table::volume, raw(id)), format::encode(*record),
                  "the spare record of volume " + record->name);
    format::VolumeState state = ledger.read_either(Table::volume_state, raw(id), format::decode_volume_state)
                                    .value_or(format::VolumeState{unknown_root, {}});
    state.usage = state.usage.history();
    walk.walk_volume(*record, state);
    ledger.expect(format::spare_key(Table::volume_state, raw(id)),
                  format::encode(format::VolumeState{state.root, {}}),
                  "the spare root of volume " + record->name);
    derived.volumes[id] = state;
    derived.pool.usage.logical += state.usage.logical;
    derived.pool.last_volume =
        std::max<std::uint64_t>({derived.pool.last_volume, raw(id), raw(record->domain)});
  }
  walk.keep_orphans();
}

}  // namespace slade::check
