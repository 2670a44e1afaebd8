#include "post-process/dead_entries.h"

namespace slade::post {

DeadEntries::DeadEntries(ContainerId id, DomainId domain, std::span<const Fingerprint> fingerprints,
                         std::span<const format::Anchor> anchors)
    : domain_(domain) {
  for (const Slot slot : IdRange<Slot>(fingerprints.size())) {
    if (fingerprints[raw(slot)] == Fingerprint{}) continue;
    ids_.emplace_back(id, slot);
    fingerprints_.push_back(fingerprints[raw(slot)]);
  }
  for (const Slot slot : IdRange<Slot>(anchors.size())) {
    if (!anchors[raw(slot)].is_indexed) continue;
    ids_.emplace_back(id, slot);
    anchors_.push_back(anchors[raw(slot)]);
  }
}

void DeadEntries::add_removals(const Metadata& metadata, std::vector<Changes::IndexEntry>& removals) const {
  if (ids_.empty()) return;
  std::vector<std::string> keys;
  keys.reserve(ids_.size());
  for (const Fingerprint& each : fingerprints_) keys.push_back(format::index_key(domain_, each));
  for (const format::Anchor each : anchors_) keys.push_back(format::anchor_key(domain_, each));
  const std::vector<std::optional<std::string>> entries = metadata.get_many(keys);
  for (std::size_t i = 0; i < keys.size(); ++i) {
    // The same contents may have been indexed elsewhere since.
    if (entries[i] && format::decode_block_id(*entries[i]) == ids_[i]) removals.push_back({keys[i], {}});
  }
}

}  // namespace slade::post
