#include "post-process/relocator.h"

#include <absl/container/flat_hash_set.h>

#include <algorithm>

#include "core/base/error.h"

namespace slade::post {

bool Relocator::has_room() const {
  return !space_.is_short() && storage_.room_for_moves() >= container_slots * block_bytes;
}

// Leaves in the wish only the blocks that it can move.
std::map<ContainerId, Relocator::Source> Relocator::claim_sources(Wish& wish, const Round& round) const {
  std::map<ContainerId, Source> sources;
  absl::flat_hash_set<ContainerId> tried;
  absl::flat_hash_set<std::uint64_t> taken;
  std::erase_if(wish.ids, [&](BlockId id) {
    const ContainerId home = id.container();
    if (tried.insert(home).second && sources.size() < most_sources_ && !round.passed_over.contains(home) &&
        !parts_.is_too_hot(home, round)) {
      ContainerClaims::Claim claim = parts_.claims.try_claim(home);
      ContainerPtr container = claim ? parts_.containers.load(home) : nullptr;
      if (container && container->summary().can_give_up_blocks)
        sources.emplace(home, Source{std::move(claim), std::move(container)});
    }
    const auto source = sources.find(home);
    if (source == sources.end() || taken.size() == container_slots || taken.contains(id.packed()))
      return true;
    Hold hold = Hold::attempt(source->second.container, id.slot(), wish.domain);
    const Container& container = *source->second.container;
    if (!hold || !container.keeps_bytes_of(id.slot()) || container.role_of(id.slot()).deltas_on_it > 0)
      return true;
    source->second.holds.push_back(std::move(hold));
    taken.insert(id.packed());
    return false;
  });
  return sources;
}

std::size_t Relocator::relocate(Wish wish, Round& round) {
  if (!has_room()) return 0;
  const std::map<ContainerId, Source> sources = claim_sources(wish, round);
  if (sources.size() < 2 || !workspace_.read_live(wish.ids)) return 0;

  // With compression off, blocks keep the mode that they have, so that they never grow.
  format::Compression mode = compression_;
  if (mode == format::Compression::none) {
    for (const auto& [id, source] : sources) mode = std::max(mode, source.container->record().compression);
  }
  std::vector<Slot> slots(wish.ids.size());
  for (const Slot slot : IdRange<Slot>(slots.size())) slots[raw(slot)] = slot;
  const std::uint64_t needed = workspace_.pack(slots, mode);
  const std::array placements{Placement{format::Tier::capacity, as_guest}};
  Reservation place = space_.reserve_all(needed, placements);
  NewLayout layout;
  if (!place || !space_.write_if_room(needed, [&] { layout = workspace_.write_packed(space_, place, mode); }))
    return 0;
  commit(wish, std::move(layout), std::move(place));
  moved_blocks_ += needed;
  return wish.ids.size();
}

void Relocator::commit(const Wish& wish, NewLayout layout, Reservation place) {
  // The blocks have passed their checksums, and hashing them again is cheaper than reading each source's
  // list.
  const std::size_t count = wish.ids.size();
  std::vector<const std::byte*> contents(count);
  std::vector<std::uint64_t> checksums(count);
  for (std::size_t i = 0; i < count; ++i) {
    contents[i] = workspace_.blocks().block(i).data();
    checksums[i] = format::checksum(workspace_.blocks().block(i));
  }
  std::vector<Fingerprint> fingerprints(count);
  hasher_->hash(contents, fingerprints);

  IndexClaims::Claim claim(parts_.index_claims);
  claim.wait_for(fingerprints);
  std::vector<std::string> keys(count);
  for (std::size_t i = 0; i < count; ++i) keys[i] = format::index_key(wish.domain, fingerprints[i]);
  const std::vector<std::optional<std::string>> found = parts_.metadata.get_many(keys);
  // Any other is a duplicate that post.min_run has kept.
  std::vector<Slot> indexed;
  for (const Slot slot : IdRange<Slot>(count)) {
    const std::optional<std::string>& entry = found[raw(slot)];
    if (!entry || format::decode_block_id(*entry) == wish.ids[raw(slot)]) indexed.push_back(slot);
  }

  parts_.failure.require_writable();
  const ContainerPtr container = parts_.containers.create(wish.domain, wish.origin);
  const ContainerId id = container->id();
  layout.extents = place.hand_over();
  layout.day = parts_.clock.today();
  const std::vector<format::Hook> hooks =
      format::decode_hooks(format::encode_hooks(wish.domain, 0, fingerprints));
  container->fill(layout, std::move(fingerprints), std::move(checksums), wish.is_ordered);
  std::vector<Changes::IndexEntry> entries;
  entries.reserve(indexed.size());
  for (const Slot slot : indexed) entries.push_back({std::move(keys[raw(slot)]), {id, slot}});
  {
    const Journal::Entry entry = parts_.journal.begin();
    entry->append_all(id, static_cast<std::uint32_t>(count));
    entry->seal(id);
    for (const Slot slot : IdRange<Slot>(count)) entry->relocate(wish.ids[raw(slot)], Hold(container, slot));
    entry->change_index(std::move(entries));
    entry->note_processed({id, !indexed.empty(), static_cast<std::uint32_t>(count - indexed.size())});
  }
  parts_.journal.commit_blocking();
  inline_cache_.restore_hooks(id, hooks);
}

}  // namespace slade::post
