#include "core/read/read_copy_buffer.h"

#include <algorithm>
#include <utility>

#include "core/read/reminiscence.h"

namespace slade {

Task<> ReadCopyBuffer::write(std::vector<Victim> victims, const ReadCopies::MayWrite& may_write) {
  std::vector<BlockId> ids;
  for (Victim& victim : victims) {
    if (ends_read_copy(ids.size(), victim.used.size(), victim.is_recent) ||
        (ids.size() + victim.used.size()) * block_bytes > scratch_.size_bytes()) {
      const bool goes_on = co_await flush(std::exchange(ids, {}), may_write);
      if (!goes_on) co_return;
    }
    std::sort(victim.used.begin(), victim.used.end());
    ids.insert(ids.end(), victim.used.begin(), victim.used.end());
  }
  co_await flush(std::move(ids), may_write);
}

Task<bool> ReadCopyBuffer::flush(std::vector<BlockId> wanted, const ReadCopies::MayWrite& may_write) {
  if (wanted.empty() || wanted.size() * block_bytes > scratch_.size_bytes()) co_return true;
  const std::optional<Buffer> contents = scratch_.try_acquire(wanted.size());
  if (!contents) co_return false;
  std::vector<BlockId> ids;
  for (const BlockId id : wanted) {
    if (cache_.peek(id, contents->block(ids.size()))) ids.push_back(id);
  }
  if (ids.empty()) co_return true;
  const std::span<std::byte> bytes = contents->bytes().first(ids.size() * block_bytes);
  co_return co_await read_copies_.add(std::move(ids), bytes, may_write);
}

}  // namespace slade
