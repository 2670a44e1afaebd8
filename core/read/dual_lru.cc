#include "core/read/dual_lru.h"

namespace slade {

void DualLru::add_cells(std::size_t count) {
  // They are handed out in ascending order, so blocks that are admitted together lie together.
  cells_ += count;
  for (std::size_t i = 1; i <= count; ++i) free_.push_back(static_cast<Cell>(cells_ - i));
}

std::optional<DualLru::Cell> DualLru::find(Address address, BlockId content) {
  const auto found = content_by_id_.find(content.packed());
  if (found == content_by_id_.end()) return std::nullopt;
  contents_.splice(contents_.begin(), contents_, found->second);
  note_use(address, contents_.front());
  return contents_.front().cell;
}

std::optional<DualLru::Cell> DualLru::admit(Address address, BlockId content) {
  if (cells_ == 0 || find(address, content)) return std::nullopt;
  if (const auto older = use_by_address_.find(address); older != use_by_address_.end())
    drop_use(older->second);
  if (free_.empty()) forget(contents_.back().id);
  contents_.push_front({content, free_.back(), 0, ++admissions_});
  free_.pop_back();
  content_by_id_[content.packed()] = contents_.begin();
  note_use(address, contents_.front());
  return contents_.front().cell;
}

void DualLru::forget(BlockId content) {
  const auto found = content_by_id_.extract(content.packed());
  if (!found) return;
  free_.push_back(found.mapped()->cell);
  contents_.erase(found.mapped());
}

void DualLru::note_use(Address address, Content& content) {
  ++content.addresses;
  if (const auto older = use_by_address_.find(address); older != use_by_address_.end())
    drop_use(older->second);
  uses_.push_front({address, content.id, content.admission});
  use_by_address_[address] = uses_.begin();
  if (uses_.size() > addresses_per_cell * cells_) drop_use(std::prev(uses_.end()));
}

void DualLru::drop_use(std::list<Use>::iterator use) {
  const auto content = content_by_id_.find(use->content.packed());
  if (content != content_by_id_.end() && content->second->admission == use->admission &&
      --content->second->addresses == 0) {
    forget(use->content);
  }
  use_by_address_.erase(use->address);
  uses_.erase(use);
}

}  // namespace slade
