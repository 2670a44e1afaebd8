#include "core/container/damage_list.h"

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {
namespace {

constexpr std::size_t most_blocks = 8192;

}  // namespace

DamageList::DamageList(const Metadata& metadata, ContainerTable& containers, const DeviceSet& devices)
    : containers_(containers), devices_(devices) {
  try {
    std::size_t seen = 0;
    metadata.scan(format::Table::damaged, 0, [&](std::uint64_t id, std::string_view /*value*/) {
      update(*containers.load(ContainerId{id}));
      const Lock lock(mutex_);
      return ++seen < most_blocks && blocks_.size() < most_blocks;
    });
  } catch (const Error& error) {
    log::warning("cannot list the damaged blocks: {}", error.what());
  }
}

std::vector<BlockId> DamageList::find(DomainId domain, const Fingerprint& fingerprint) const {
  const Lock lock(mutex_);
  std::vector<BlockId> found;
  for (auto [each, end] = blocks_.equal_range({domain, fingerprint}); each != end; ++each)
    found.push_back(each->second);
  return found;
}

bool DamageList::is_suspect(const Container& container, Slot slot) const {
  if (container.is_marked_damaged(slot) || devices_.lacks_a_device()) return true;
  if (is_empty_ && !has_overflowed_) return false;
  const format::Bases bases = container.bases_of(slot);
  if (has_overflowed_) return !bases.empty();
  const Lock lock(mutex_);
  for (const BlockId id : bases) {
    if (bases_.contains(id)) return true;
  }
  return false;
}

std::vector<BlockId> DamageList::find_deltas_on(BlockId base) const {
  const Lock lock(mutex_);
  std::vector<BlockId> found;
  for (const auto& [id, bases] : bases_) {
    if (std::ranges::count(bases, base) > 0) found.push_back(id);
  }
  return found;
}

void DamageList::update(const Container& container) {
  const ContainerId id = container.id();
  const format::ContainerRecord record = container.record();
  std::map<Slot, format::Bases> bases;
  for (const Slot slot : record.damaged) bases[slot] = container.bases_of(slot);
  std::vector<Fingerprint> fingerprints;
  try {
    if (!record.damaged.empty()) fingerprints = containers_.fingerprints(id);
  } catch (const Error& error) {
    log::warning("the damaged blocks of container {} cannot be healed: {}", raw(id), error.what());
  }
  const Lock lock(mutex_);
  std::erase_if(blocks_, [id](const auto& entry) { return entry.second.container() == id; });
  std::erase_if(bases_, [id](const auto& entry) { return entry.first.container() == id; });
  for (const Slot slot : record.damaged) {
    if (raw(slot) < fingerprints.size() && blocks_.size() < most_blocks) {
      blocks_.insert({{record.domain, fingerprints[raw(slot)]}, BlockId(id, slot)});
      bases_[BlockId(id, slot)] = bases[slot];
    }
  }
  is_empty_ = blocks_.empty();
  if (blocks_.size() == most_blocks) has_overflowed_ = true;
}

}  // namespace slade
