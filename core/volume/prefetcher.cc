#include "core/volume/prefetcher.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/format/slot_lists.h"

namespace slade {
namespace {

// The first step delays the start. A list of fingerprints is a hundred times as long as one of hooks.
constexpr std::size_t hook_lists_per_step = 4096;
constexpr std::size_t fingerprint_lists_per_step = 512;

// Loading the container also spares the write that hits it from doing so.
ContainerListing list_container(ContainerTable& containers, ContainerId id) {
  ContainerPtr container = containers.find(id);
  // In this order, since a commit moves fingerprints from the first place to the second.
  const Container::Uncommitted recent = container ? container->uncommitted() : Container::Uncommitted{};
  std::vector<Fingerprint> fingerprints = containers.fingerprints(id);
  // The id may be a guess, and one that has not been given out yet must not be loaded.
  if (!container && fingerprints.empty()) return {};
  if (!container) container = containers.load(id);
  if (!recent.fingerprints.empty() && fingerprints.size() >= recent.first) {
    fingerprints.resize(recent.first);
    fingerprints.insert(fingerprints.end(), recent.fingerprints.begin(), recent.fingerprints.end());
  }
  const DomainId domain = container->record().domain;
  ContainerListing listing;
  listing.reserve(fingerprints.size());
  for (const Slot slot : IdRange<Slot>(fingerprints.size())) {
    const bool is_known = fingerprints[raw(slot)] != Fingerprint{} && container->is_alive(slot);
    listing.push_back({CacheKey(domain, fingerprints[raw(slot)]), is_known ? BlockId(id, slot) : BlockId()});
  }
  return listing;
}

}  // namespace

bool Prefetcher::start(std::span<const CacheKey> keys) {
  bool wants_any = false;
  for (const Prefetch& wish : stream_.prefetches_for(keys)) {
    wants_any = true;
    if (under_way_.size() < most_prefetches_per_stream && under_way_.insert(wish.near).second)
      fetches_.spawn(fetch(wish));
  }
  return wants_any;
}

Task<> Prefetcher::fetch(Prefetch wish) {
  const std::function<void()> work = [&] {
    stream_.add_prefetched(wish, list_container(containers_, wish.near.container()));
  };
  try {
    co_await blocking_.run(work);
  } catch (const Error& error) {
    log::debug("a prefetch failed: {}", error.what());
  }
  under_way_.erase(wish.near);
  one_ended_.notify_all();
}

Task<> Prefetcher::wait() {
  for (std::set<BlockId> awaited = under_way_; !awaited.empty();) {
    co_await one_ended_.wait();
    std::erase_if(awaited, [this](BlockId id) { return !under_way_.contains(id); });
  }
}

HookRestorer::HookRestorer(const Metadata& metadata, FingerprintCache& cache)
    : metadata_(metadata), cache_(cache) {
  if (cache_.hooks_to_restore() == 0 || !restore_some()) return;
  thread_ = std::jthread([this](const std::stop_token& stop) {
    while (!stop.stop_requested() && restore_some()) continue;
  });
}

std::size_t HookRestorer::restore_from_hooks(ContainerId id, std::string_view record) {
  const std::vector<format::Hook> hooks = format::decode_hooks(record);
  cache_.restore_hooks(id, hooks);
  return hooks.size();
}

std::size_t HookRestorer::restore_from_fingerprints(ContainerId id, std::string_view record) {
  const std::optional<std::string> container = metadata_.get(format::key(format::Table::container, id));
  if (!container) return 0;
  return cache_.restore_hooks(id, format::decode_container(*container).domain,
                              format::decode_fingerprints(record));
}

bool HookRestorer::restore_some() {
  const bool is_whole = cache_.restores_whole_keys();
  std::size_t left = is_whole ? fingerprint_lists_per_step : hook_lists_per_step;
  try {
    metadata_.scan_backwards(is_whole ? format::Table::fingerprints : format::Table::hooks, next_container_,
                             [&](std::uint64_t id, std::string_view record) {
                               restored_ += is_whole ? restore_from_fingerprints(ContainerId{id}, record)
                                                     : restore_from_hooks(ContainerId{id}, record);
                               next_container_ = id - 1;
                               return --left > 0;
                             });
  } catch (const Error& error) {
    log::warning("older data will not be deduplicated inline: {}", error.what());
    return false;
  }
  return left == 0 && restored_ < cache_.hooks_to_restore();
}

}  // namespace slade
