#include "post-process/fingerprint_index.h"

#include <algorithm>

#include "core/base/error.h"
#include "core/dedup/cache_key.h"

namespace slade::post {
namespace {

constexpr std::size_t list_memory_bytes = 72 * kib;

}  // namespace

FingerprintIndex::FingerprintIndex(const Metadata& metadata, ContainerTable& containers,
                                   std::uint64_t memory_bytes)
    : metadata_(metadata),
      containers_(containers),
      most_lists_(std::clamp<std::size_t>(memory_bytes / list_memory_bytes, 4, 256)) {}

Hold FingerprintIndex::find(DomainId domain, const Fingerprint& fingerprint) {
  ++counters_.look_ups;
  if (const auto cached = by_digest_.find(CacheKey(domain, fingerprint).digest());
      cached != by_digest_.end()) {
    if (Hold hold = hold_if_equal(cached->second, domain, fingerprint)) return hold;
  }
  const Metadata::Probe entry = metadata_.probe(format::index_key(domain, fingerprint));
  counters_.reads += entry.passed_filters ? 1 : 0;
  return entry.value ? hold_if_equal(format::decode_block_id(*entry.value), domain, fingerprint) : Hold();
}

Hold FingerprintIndex::hold_if_equal(BlockId candidate, DomainId domain, const Fingerprint& fingerprint) {
  try {
    const ContainerPtr container = containers_.load(candidate.container());
    Hold hold = Hold::attempt(container, candidate.slot(), domain);
    if (!hold || !container->keeps_bytes_of(candidate.slot())) return {};
    const std::vector<Fingerprint>& known = list_of(*container).fingerprints;
    return raw(candidate.slot()) < known.size() && known[raw(candidate.slot())] == fingerprint
               ? std::move(hold)
               : Hold();
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
    return {};
  }
}

// Only the index leads here, so the container is processed, and takes no more slots.
const FingerprintIndex::List& FingerprintIndex::list_of(const Container& container) {
  if (const auto known = lists_.find(container.id()); known != lists_.end()) return known->second;
  ++counters_.reads;
  List list{container.record().domain, containers_.fingerprints(container.id())};
  if (lists_.size() >= most_lists_) {
    const auto oldest = lists_.extract(by_age_.front());
    by_age_.pop_front();
    for (const Fingerprint& each : oldest.mapped().fingerprints) {
      const auto entry = by_digest_.find(CacheKey(oldest.mapped().domain, each).digest());
      if (entry != by_digest_.end() && entry->second.container() == oldest.key()) by_digest_.erase(entry);
    }
  }
  for (const Slot slot : IdRange<Slot>(list.fingerprints.size())) {
    if (container.keeps_bytes_of(slot))
      by_digest_[CacheKey(list.domain, list.fingerprints[raw(slot)]).digest()] = {container.id(), slot};
  }
  by_age_.push_back(container.id());
  return lists_[container.id()] = std::move(list);
}

}  // namespace slade::post
