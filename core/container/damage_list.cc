#include "core/container/damage_list.h"

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {
namespace {

constexpr std::size_t most_blocks = 8192;

}  // namespace

DamageList::DamageList(const Metadata& metadata, ContainerTable& containers) : containers_(containers) {
  try {
    std::size_t seen = 0;
    metadata.scan(format::Table::damaged, 0, [&](std::uint64_t id, std::string_view /*value*/) {
      update(ContainerId{id}, containers.load(ContainerId{id})->record());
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

void DamageList::update(ContainerId id, const format::ContainerRecord& record) {
  std::vector<Fingerprint> fingerprints;
  try {
    if (!record.damaged.empty()) fingerprints = containers_.fingerprints(id);
  } catch (const Error& error) {
    log::warning("the damaged blocks of container {} cannot be healed: {}", raw(id), error.what());
  }
  const Lock lock(mutex_);
  std::erase_if(blocks_, [id](const auto& entry) { return entry.second.container() == id; });
  for (const Slot slot : record.damaged) {
    if (raw(slot) < fingerprints.size() && blocks_.size() < most_blocks) {
      blocks_.insert({{record.domain, fingerprints[raw(slot)]}, BlockId(id, slot)});
    }
  }
  is_empty_ = blocks_.empty();
}

}  // namespace slade
