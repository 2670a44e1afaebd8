#include "core/commit/page_commit.h"

#include <map>

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {
namespace {

using format::Table;

void write_page_edits(const Changes& changes, Metadata::Batch& batch) {
  for (const Changes::PageCopy& copy : changes.page_copies)
    batch.put(format::key(Table::map_page, copy.page), copy.cells);
  std::map<PageId, std::vector<format::Cell>> cells_of;
  auto last = cells_of.end();
  for (const Changes::PageEdit& edit : changes.page_edits) {
    if (last == cells_of.end() || last->first != edit.page) last = cells_of.try_emplace(edit.page).first;
    last->second.push_back(edit.cell);
  }
  for (const PageId page : changes.dropped_pages) {
    cells_of.erase(page);
    batch.erase(format::key(Table::map_page, page));
  }
  for (const auto& [page, cells] : cells_of) {
    batch.amend(format::key(Table::map_page, page), format::encode_assignments(cells));
  }
}

// Nothing if the record is damaged and the page is losing users: skipping that can only leak space.
std::optional<std::uint64_t> read_users(const Metadata& metadata, PageId page, bool gains_users) {
  try {
    const std::optional<std::string> record = metadata.get(format::key(Table::page_users, page));
    return record ? format::decode_number(*record) : 1;
  } catch (const Error& error) {
    if (!error.is(Cause::damage) || gains_users) throw;
    log::error("map page {} is set aside until \"sladectl check --repair\": {}", raw(page), error.what());
    return std::nullopt;
  }
}

// Returns how many pages have died.
std::int64_t write_page_users(const Changes& changes, const Metadata& metadata, Metadata::Batch& batch) {
  struct Change {
    std::int64_t users = 0;
    unsigned level = 0;
  };
  std::map<PageId, Change> changed;
  for (const PageId page : changes.shared_pages) ++changed[page].users;
  for (const auto& [page, level] : changes.released_pages) changed[page] = {changed[page].users - 1, level};

  std::int64_t deaths = 0;
  for (const auto& [page, change] : changed) {
    const std::optional<std::uint64_t> before =
        change.users == 0 ? std::nullopt : read_users(metadata, page, change.users > 0);
    if (!before) continue;
    const std::int64_t users = static_cast<std::int64_t>(*before) + change.users;
    if (users < 0) throw Error(Cause::damage, "map page {} has more users than its count says", raw(page));
    if (users > 1) {
      batch.put(format::key(Table::page_users, page),
                format::encode_number(static_cast<std::uint64_t>(users)));
    } else if (*before > 1) {
      batch.erase(format::key(Table::page_users, page));
    }
    if (users > 0) continue;
    batch.put(format::key(Table::dead_page, page), format::encode_number(change.level));
    ++deaths;
  }
  return deaths;
}

}  // namespace

std::int64_t write_pages(const Changes& changes, const Metadata& metadata, Metadata::Batch& batch) {
  write_page_edits(changes, batch);
  for (const PageId page : changes.reaped_pages) {
    batch.erase(format::key(Table::map_page, page));
    batch.erase(format::key(Table::dead_page, page));
  }
  return write_page_users(changes, metadata, batch) - std::ssize(changes.reaped_pages);
}

}  // namespace slade
