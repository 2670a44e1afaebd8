#include "tools/sladectl/estimate/packing_trial.h"

#include "core/base/error.h"
#include "tools/sladectl/warning.h"

namespace slade::ctl {
namespace {

// Every group of blocks is compressed until there have been this many, and then one stands for the seven
// around it.
constexpr std::uint64_t groups_before_sampling = 1024;
constexpr std::uint64_t groups_per_sample = 7;

}  // namespace

void PackingTrial::add(std::span<const std::byte> block) {
  blocks_.insert(blocks_.end(), block.begin(), block.end());
  if (blocks_.size() == container_slots * block_bytes) end_container();
}

void PackingTrial::stop_searching(std::string_view why) {
  if (!bases_) return;
  bases_.reset();
  warn(fmt::format(
      "only the first {} of distinct data is searched for segments, so they may save more than is shown: {}",
      format_size(searched_bytes_), why));
}

void PackingTrial::end_container() {
  std::vector<SegmentSearch::Found> deltas;
  try {
    if (bases_ && !blocks_.empty()) deltas = bases_->search(blocks_);
  } catch (const Error& error) {
    stop_searching(error.what());
  }
  if (bases_) searched_bytes_ += blocks_.size();
  deltas_ += deltas.size();
  for (std::size_t first = 0; first < blocks_.size() / block_bytes; first += format::frame_slots)
    sample_group(first, deltas);
  blocks_.clear();
}

void PackingTrial::sample_group(std::size_t first, std::span<const SegmentSearch::Found> deltas) {
  const bool is_sampling = ++groups_ > groups_before_sampling;
  if (is_sampling && groups_ % groups_per_sample != 0) return;
  const double weight = is_sampling ? groups_per_sample : 1;
  std::vector<Slot> slots;
  for (std::size_t slot = first; slot < std::min(first + format::frame_slots, blocks_.size() / block_bytes);
       ++slot)
    slots.push_back(static_cast<Slot>(slot));
  std::vector<format::ReadyFrame> ready;
  for (const auto& [delta, frame] : deltas) {
    if (delta.slot >= slots.front() && delta.slot <= slots.back()) ready.push_back({delta.slot, 1, frame});
  }

  const std::span<const std::byte> group =
      std::span(blocks_).subspan(first * block_bytes, slots.size() * block_bytes);
  std::vector<std::byte> packed(group.size());
  sampled_bytes_ += weight * static_cast<double>(group.size());
  for (const format::Compression compression : {format::Compression::zstd, format::Compression::dense}) {
    const auto pack = [&](std::span<const format::ReadyFrame> with) {
      return weight * format::pack(slots, group, compression, packed, format::Effort::quick, with).back().end;
    };
    Sample& sample = compression == format::Compression::dense ? dense_ : zstd_;
    const double plain = pack({});
    sample.all += plain;
    if (!bases_) continue;
    sample.searched += plain;
    sample.searched_with_segments += ready.empty() ? plain : pack(ready);
  }
}

PackingTrial::Shares PackingTrial::shares(format::Compression compression) const {
  const Sample& sample = compression == format::Compression::dense ? dense_ : zstd_;
  const double plain = sampled_bytes_ > 0 ? sample.all / sampled_bytes_ : 0;
  return {plain, sample.searched > 0 ? plain * std::min(sample.searched_with_segments / sample.searched, 1.0)
                                     : plain};
}

}  // namespace slade::ctl
