#include "post-process/segments/pool_bases.h"

#include <algorithm>

#include "core/base/error.h"

namespace slade::post {

const ContainerPtr& PoolBases::load(ContainerId id) {
  if (id == last_id_) return last_;
  last_id_ = id;
  last_ = nullptr;
  try {
    // An id that has not been given out must not get into the table.
    if (raw(id) <= parts_.containers.last_id()) last_ = parts_.containers.load(id);
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
  }
  if (last_ && last_->summary().domain != domain_) last_ = nullptr;
  return last_;
}

std::vector<BlockId> PoolBases::look_up(std::span<const format::Anchor> anchors) {
  std::vector<std::string> keys;
  keys.reserve(anchors.size());
  for (const format::Anchor anchor : anchors) keys.push_back(format::anchor_key(domain_, anchor));
  std::vector<BlockId> hits(keys.size());
  try {
    const std::vector<std::optional<std::string>> entries = parts_.metadata.get_many(keys);
    for (std::size_t i = 0; i < hits.size(); ++i) {
      if (const std::optional<std::string>& entry = entries[i]) hits[i] = format::decode_block_id(*entry);
    }
  } catch (const Error& error) {
    if (!error.is(Cause::damage)) throw;
  }
  return hits;
}

std::vector<format::Anchor> PoolBases::anchors_of(ContainerId id) {
  const ContainerPtr& container = load(id);
  if (!container) return {};
  std::vector<format::Anchor> anchors = parts_.containers.anchors(id);
  for (const Slot slot : IdRange<Slot>(anchors.size())) {
    if (anchors[raw(slot)] && !container->role_of(slot).can_be_base) anchors[raw(slot)] = {};
  }
  return anchors;
}

void PoolBases::read(std::span<BlockId> ids, std::span<std::byte> into) {
  for (BlockId& id : ids) {
    const ContainerPtr& container = load(id.container());
    if (!container || !container->role_of(id.slot()).can_be_base) id = {};
  }
  const ReadFaults faults = workspace_.read_into(ids, into, Marking::wrong_bytes);
  for (const std::size_t index : faults.freed) ids[index] = {};
  for (const ReadFaults::Damage& damage : faults.damaged) ids[damage.index] = {};
}

bool PoolBases::keep(const format::Bases& bases) {
  std::vector<Hold> holds;
  for (const BlockId id : bases) {
    const ContainerPtr& container = load(id.container());
    if (!container || (held_.size() >= most_containers_ && !held_.contains(id.container()))) return false;
    Hold hold = Hold::attempt(container, id.slot(), domain_);
    // The search knows which of its own blocks are to be deltas.
    if (!hold || (id.container() != searched_ && !container->role_of(id.slot()).can_be_base)) return false;
    holds.push_back(std::move(hold));
  }
  for (Hold& hold : holds) {
    held_.insert(hold.id().container());
    holds_.push_back(std::move(hold));
  }
  return true;
}

}  // namespace slade::post
