#include "core/read/read_copy_buffer.h"

#include <absl/cleanup/cleanup.h>

#include <algorithm>

#include "core/read/reminiscence.h"

namespace slade {
namespace {

constexpr std::chrono::seconds owner_has_paused_after{5};

}  // namespace

Task<> ReadCopyBuffer::take(VolumeId reader, std::vector<Victim> victims, bool is_last) {
  if (is_busy_.exchange(true)) co_return;
  const absl::Cleanup release = [this] { is_busy_ = false; };
  if (owner_ != reader && owner_ != VolumeId{}) {
    if (clock_.now() - last_used_ < owner_has_paused_after) co_return;
    co_await flush();
  }
  for (Victim& victim : victims) {
    if (ends_read_copy(ids_.size(), victim.used.size(), victim.is_recent)) co_await flush();
    if (contents_.bytes().empty()) contents_ = Buffer::from_heap(container_slots);
    std::sort(victim.used.begin(), victim.used.end());
    for (const BlockId id : victim.used) {
      if (cache_.peek(id, contents_.block(ids_.size()))) ids_.push_back(id);
    }
  }
  if (is_last) {
    co_await flush();
    contents_ = {};
  }
  owner_ = is_last ? VolumeId{} : reader;
  last_used_ = clock_.now();
}

Task<> ReadCopyBuffer::flush() {
  std::vector<BlockId> ids = std::exchange(ids_, {});
  // Copies from a single container would save no seek.
  const auto is_from_another = [&](BlockId id) { return id.container() != ids.front().container(); };
  if (std::none_of(ids.begin(), ids.end(), is_from_another)) co_return;
  const std::span<std::byte> contents = contents_.bytes().first(ids.size() * block_bytes);
  co_await read_copies_.add(std::move(ids), contents);
}

}  // namespace slade
