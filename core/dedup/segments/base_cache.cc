#include "core/dedup/segments/base_cache.h"

#include <algorithm>
#include <new>

namespace slade {

const std::vector<std::uint32_t>& BaseCache::Block::features() {
  if (!features_) features_ = format::find_features(contents_);
  return *features_;
}

// Its pages take memory only once they are used.
BaseCache::BaseCache()
    : memory_(static_cast<std::byte*>(std::aligned_alloc(block_bytes, capacity * block_bytes)), std::free) {
  if (!memory_) throw std::bad_alloc();
}

void BaseCache::begin(ContainerId own) {
  own_ = own;
  blocks_.clear();
  std::ranges::fill(ring_, BlockId());
  next_ = 0;
}

void BaseCache::load(std::vector<BlockId> ids, BaseStore& store) {
  std::erase_if(ids, [this](BlockId id) { return !needs_loading(id); });
  std::ranges::sort(ids);
  ids.erase(std::unique(ids.begin(), ids.end()), ids.end());
  ids.resize(std::min(ids.size(), most_loaded));
  if (ids.empty()) return;
  if (next_ + ids.size() > capacity) next_ = 0;
  for (std::size_t i = 0; i < ids.size(); ++i)
    blocks_.erase(std::exchange(ring_[next_ + i], ids[i]).packed());

  const std::span<std::byte> into(memory_.get() + next_ * block_bytes, ids.size() * block_bytes);
  store.read(ids, into);
  for (std::size_t i = 0; i < ids.size(); ++i, ++next_)
    blocks_[ring_[next_].packed()] =
        ids[i].is_hole() ? Block() : Block(into.subspan(i * block_bytes, block_bytes));
}

BaseCache::Block* BaseCache::find(BlockId id) {
  const auto found = blocks_.find(id.packed());
  return found == blocks_.end() || found->second.contents().empty() ? nullptr : &found->second;
}

}  // namespace slade
