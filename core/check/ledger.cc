#include "core/check/ledger.h"

#include "core/format/amendments.h"

namespace slade::check {
namespace {

using format::Table;

constexpr std::size_t most_listed = 4096;
constexpr std::size_t most_batch_bytes = 4 * mib;

constexpr std::array<std::pair<Table, std::string_view>, 31> numbered_tables{{
    {Table::page_users, "count of a map page's users"},
    {Table::dead_page, "dead map page"},
    {Table::read_copy, "dupe container"},
    {Table::spare, "spare record"},
    {Table::uncompressed, "compression flag"},
    {Table::sparse, "compaction flag"},
    {Table::on_fast_tier, "tier flag"},
    {Table::pool, "pool record"},
    {Table::device, "device record"},
    {Table::volume, "volume record"},
    {Table::volume_state, "volume state"},
    {Table::zone, "allocation record"},
    {Table::container, "container record"},
    {Table::damaged, "damage flag"},
    {Table::fingerprints, "fingerprint list"},
    {Table::hooks, "hook list"},
    {Table::checksums, "checksum list"},
    {Table::locator, "locator"},
    {Table::map_page, "map page"},
    {Table::counts, "count list"},
    {Table::deferred_counts, "list of deferred counts"},
    {Table::pending, "pending flag"},
    {Table::unsettled, "unsettled flag"},
    {Table::forwards, "forward list"},
    {Table::rewritable, "rewriting flag"},
    {Table::anchors, "anchor list"},
    {Table::deltas, "delta list"},
    {Table::has_deltas, "delta flag"},
    {Table::has_orphans, "orphan flag"},
    {Table::unsearched, "search flag"},
    {Table::weak, "recompression flag"},
}};

// A table of cells that are all zero, or a zone that is all free, says no more than its absence.
bool says_nothing(Table table, std::string_view value) {
  if (table != Table::counts && table != Table::deferred_counts && table != Table::forwards &&
      table != Table::zone)
    return false;
  try {
    return format::fold_record(table, std::string(value)) == format::fold_record(table, "");
  } catch (const Error&) {
    return false;
  }
}

}  // namespace

void Findings::add(std::string finding) {
  if (count++ < most_listed) listed.push_back(std::move(finding));
}

Ledger::Ledger(const Metadata& actual, LocalCommits* rebuilt, Report& report)
    : actual_(actual), rebuilt_(rebuilt), report_(report) {
  if (rebuilt_ != nullptr) batch_.emplace(rebuilt_->metadata());
  const std::optional<format::PoolRecord> pool = read_either(Table::pool, 0, format::decode_pool);
  // Without it, there is no telling when a search of damaged tables has found everything.
  if (!pool)
    throw Error(Cause::damage,
                "both copies of the pool's record are lost; restore the metadata from a backup");
  const format::PoolRecord ceilings = pool->id_ceilings();
  highest_id_ = std::max({ceilings.last_container, ceilings.last_page, ceilings.last_volume});
}

std::optional<std::string> Ledger::read(const std::string& key) const {
  try {
    return actual_.get(key);
  } catch (const Error& error) {
    // Any other failure may pass, and nothing should be given up for it.
    if (!error.is(Cause::damage)) throw;
    return std::nullopt;
  }
}

void Ledger::expect(const std::string& key, const std::string& value, std::string_view what) {
  const Table table{key.front()};
  if (says_nothing(table, value)) return;
  const auto fold = [table](std::string_view pieces) {
    return format::fold_record(table, std::string(pieces));
  };
  const std::optional<std::string> found = read(key, fold);
  if (found != value)
    report_.errors.add(fmt::format("{} {}", what, found ? "is wrong" : "is missing or damaged"));
  keep(key, value);
}

void Ledger::keep(const std::string& key, std::string_view value) {
  if (!format::is_index_entry(key)) expected_[Table{key.front()}].insert({format::number_in_key(key), 1});
  if (!batch_) return;
  batch_->put(key, value);
  batch_bytes_ += key.size() + value.size();
  if (batch_bytes_ < most_batch_bytes) return;
  rebuilt_->write(*batch_);
  batch_.emplace(rebuilt_->metadata());
  batch_bytes_ = 0;
}

void Ledger::finish() {
  try {
    for (const auto& [table, name] : numbered_tables) {
      actual_.scan(table, 0, [&, table = table, name = name](std::uint64_t number, std::string_view value) {
        if (!expected_[table].contains(number) && !says_nothing(table, value)) {
          report_.errors.add(fmt::format("{} {} should not exist", name, number));
        }
        return true;
      });
    }
    actual_.verify();
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
    report_.errors.add(error.what());
  }
  if (batch_) rebuilt_->write(*batch_);
}

}  // namespace slade::check
