#include "core/volume/catalog.h"

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_join.h>

#include <algorithm>

#include "core/log.h"
#include "core/text.h"
#include "core/volume/names.h"

namespace slade {
namespace {

using VolumeKind = format::VolumeRecord::Kind;

// A client that has just hung up may not have been noticed yet.
constexpr std::chrono::seconds wait_for_clients_to_leave{1};
constexpr std::size_t most_volumes = 4096;

}  // namespace

struct Catalog::Entry {
  format::VolumeRecord record;
  std::shared_ptr<Volume> volume;
  std::list<std::string> clients;
  std::atomic<std::uint64_t> attachments = 0;  // ever
  bool is_barred = false;                      // being shrunk or deleted
};

Catalog::Attachment::Attachment(Catalog& catalog, std::shared_ptr<Entry> entry,
                                std::list<std::string>::iterator client)
    : catalog_(catalog),
      entry_(std::move(entry)),
      client_(client),
      attachments_if_alone_(++entry_->attachments) {
  if (entry_->clients.size() > 1) attachments_if_alone_ = 0;
}

Catalog::Attachment::~Attachment() {
  const std::lock_guard lock(catalog_.mutex_);
  entry_->clients.erase(client_);
  if (!entry_->clients.empty()) return;
  catalog_.changed_.notify_all();
  volume().reactor().post([volume = entry_->volume] { volume->rest(); });
}

Volume& Catalog::Attachment::volume() const {
  return *entry_->volume;
}

bool Catalog::Attachment::has_had_company() const {
  return entry_->attachments != attachments_if_alone_;
}

Catalog::Catalog(Store& store, std::span<const std::unique_ptr<Lane>> lanes,
                 const std::map<VolumeId, format::VolumeState>& states)
    : store_(store), lanes_(lanes) {
  std::vector<EntryPtr> deleted;
  store_.metadata->scan(format::Table::volume, 0, [&](std::uint64_t number, std::string_view value) {
    const auto id = static_cast<VolumeId>(number);
    const auto state = states.find(id);
    if (state == states.end())
      throw Error(EBADMSG, "the state of volume {} is missing from the metadata", number);
    const EntryPtr entry = add_entry(id, format::decode_volume(value), state->second.root);
    if (entry->record.kind == VolumeKind::deleted) deleted.push_back(entry);
    return true;
  });
  deletions_ = deleted.size();
  for (const EntryPtr& entry : deleted) delete_in_background(entry);
}

Catalog::EntryPtr Catalog::add_entry(VolumeId id, const format::VolumeRecord& record, PageId root) {
  auto entry = std::make_shared<Entry>();
  entry->record = record;
  entry->volume = std::make_shared<Volume>(*lanes_[raw(id) % lanes_.size()], id, record, root);
  if (record.kind != VolumeKind::deleted) by_name_[record.name] = entry;
  return entry;
}

Catalog::EntryPtr Catalog::entry_named(const std::string& name) const {
  const auto found = by_name_.find(name);
  if (found == by_name_.end()) throw Error(ENOENT, "there is no volume named \"{}\"", printable(name));
  return found->second;
}

void Catalog::require_free(const std::string& name) const {
  check_name("volume", name);
  if (by_name_.contains(name)) throw Error(EEXIST, "volume {} already exists", name);
}

// A domain lasts as long as it has volumes, and takes the id of its first.
DomainId Catalog::domain_named(const std::string& name, VolumeId founder) const {
  for (const auto& [volume_name, entry] : by_name_) {
    if (entry->record.domain_name == name) return entry->record.domain;
  }
  return DomainId{raw(founder)};
}

std::vector<Catalog::Listing> Catalog::list() const {
  const std::lock_guard lock(mutex_);
  std::vector<Listing> listings;
  listings.reserve(by_name_.size());
  for (const auto& [name, entry] : by_name_)
    listings.push_back({entry->record, entry->volume, entry->clients.size()});
  return listings;
}

Catalog::Listing Catalog::find(const std::string& name) const {
  const std::lock_guard lock(mutex_);
  const EntryPtr entry = entry_named(name);
  return {entry->record, entry->volume, entry->clients.size()};
}

std::unique_ptr<Catalog::Attachment> Catalog::attach(const std::string& name, std::string client) {
  const std::lock_guard lock(mutex_);
  const EntryPtr entry = entry_named(name);
  if (entry->is_barred) throw Error(EBUSY, "volume {} is being shrunk or deleted", name);
  return std::make_unique<Attachment>(*this, entry,
                                      entry->clients.insert(entry->clients.end(), std::move(client)));
}

std::size_t Catalog::deletions_under_way() const {
  const std::lock_guard lock(mutex_);
  return deletions_;
}

void Catalog::require_no_clients(std::unique_lock<std::mutex>& lock, const Entry& entry,
                                 std::string_view verb) {
  if (changed_.wait_for(lock, wait_for_clients_to_leave, [&] { return entry.clients.empty(); })) return;
  std::list<std::string> clients = entry.clients;
  clients.sort();
  clients.unique();
  throw Error(EBUSY, "cannot {} volume {}: it is in use by {}", verb, entry.record.name,
              absl::StrJoin(clients, ", "));
}

// Runs `work` with the lock released. If `bars` is set, no client can attach meanwhile.
void Catalog::with_clients_barred(std::unique_lock<std::mutex>& lock, Entry& entry, bool bars,
                                  const std::function<void()>& work) {
  entry.is_barred = bars;
  lock.unlock();
  const absl::Cleanup lift = [&] {
    lock.lock();
    entry.is_barred = false;
  };
  work();
}

void Catalog::commit_record(VolumeId id, const format::VolumeRecord& record) {
  store_.journal.require_writable();
  store_.journal.begin()->volumes[id].record = record;
  store_.journal.commit_blocking();
}

void Catalog::create(const std::string& name, std::uint64_t size_bytes, const std::string& domain) {
  const std::lock_guard operation(operation_);
  std::unique_lock lock(mutex_);
  require_free(name);
  check_name("domain", domain);
  check_volume_size(size_bytes);
  if (by_name_.size() >= most_volumes)
    throw Error(ENOSPC, "a pool can have at most {} volumes", most_volumes);
  const VolumeId id = store_.volume_ids.next();
  const format::VolumeRecord record{VolumeKind::volume, name, size_bytes, domain, domain_named(domain, id)};
  lock.unlock();
  commit_record(id, record);
  lock.lock();
  add_entry(id, record, PageId{});
}

void Catalog::resize(const std::string& name, std::uint64_t size_bytes) {
  const std::lock_guard operation(operation_);
  std::unique_lock lock(mutex_);
  const EntryPtr entry = entry_named(name);
  check_volume_size(size_bytes);
  format::VolumeRecord record = entry->record;
  const bool shrinks = size_bytes < std::exchange(record.size_bytes, size_bytes);
  if (shrinks) require_no_clients(lock, *entry, "shrink");
  with_clients_barred(lock, *entry, shrinks, [&] {
    // The end is discarded first, so that growing again can never bring it back.
    if (shrinks) entry->volume->reactor().run(discard_from(*entry->volume, size_bytes));
    commit_record(entry->volume->id(), record);
  });
  entry->record = record;
  entry->volume->set_size(size_bytes);
}

void Catalog::rename(const std::string& name, const std::string& new_name) {
  const std::lock_guard operation(operation_);
  std::unique_lock lock(mutex_);
  const EntryPtr entry = entry_named(name);
  require_free(new_name);
  format::VolumeRecord record = entry->record;
  record.name = new_name;
  lock.unlock();
  commit_record(entry->volume->id(), record);
  lock.lock();
  entry->record = record;
  by_name_.erase(name);
  by_name_[new_name] = entry;
}

void Catalog::remove(const std::string& name) {
  const std::lock_guard operation(operation_);
  std::unique_lock lock(mutex_);
  const EntryPtr entry = entry_named(name);
  require_no_clients(lock, *entry, "delete");
  format::VolumeRecord record = entry->record;
  record.kind = VolumeKind::deleted;
  with_clients_barred(lock, *entry, true, [&] { commit_record(entry->volume->id(), record); });
  by_name_.erase(name);
  ++deletions_;
  delete_in_background(entry);
}

Task<> Catalog::unmap(Volume& volume, BlockRange range) {
  while (range.first < range.end) {
    if (interrupted_) throw Error(ESHUTDOWN, "sladed is stopping");
    range.first = co_await volume.unmap_some(range);
    co_await volume.reactor().enter();
  }
}

Task<> Catalog::discard_from(Volume& volume, std::uint64_t offset) {
  // The block that is cut in two goes first: it is the only step that can run out of space.
  const BlockRange beyond{BlockNumber{blocks_covering(offset)},
                          BlockNumber{blocks_covering(volume.size_bytes())}};
  const std::uint64_t block_end = std::min(raw(beyond.first) * block_bytes, volume.size_bytes());
  if (offset < block_end) co_await volume.clear(offset, block_end - offset, Volume::Clearing::zero);
  co_await unmap(volume, beyond);
}

Detached Catalog::delete_in_background(EntryPtr entry) {
  Volume& volume = *entry->volume;
  co_await volume.reactor().enter();
  co_await volume.close();
  try {
    co_await unmap(volume, BlockRange::covering(0, volume.size_bytes()));
    store_.journal.begin()->volumes[volume.id()].erased = true;
    store_.journal.request_commit();
  } catch (const Error& error) {
    log::info("the deletion of volume {} will go on at the next start: {}", entry->record.name, error.what());
  }
  entry.reset();
  const std::lock_guard lock(mutex_);
  --deletions_;
  changed_.notify_all();
}

void Catalog::wait_for_deletions() {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [this] { return deletions_ == 0; });
}

void Catalog::interrupt() {
  interrupted_ = true;
}

void Catalog::close() {
  interrupt();
  wait_for_deletions();
  for (const Listing& listing : list()) {
    listing.volume->reactor().run(listing.volume->close());
  }
}

}  // namespace slade
