#include "tools/sladectl/estimate/packing_trial.h"

#include "core/base/error.h"
#include "core/base/text.h"

namespace slade::ctl {
namespace {

// Every group of blocks is compressed until there have been this many, and then one in seven.
constexpr std::uint64_t groups_before_sampling = 1024;
constexpr std::uint64_t groups_per_sample = 7;

}  // namespace

void PackingTrial::stop_searching(std::string_view why) {
  if (!bases_) return;
  bases_.reset();
  warning_ = fmt::format(
      "only the first {} of distinct data was searched for segments, so they may save more than is shown: {}",
      format_size(searched_bytes_), why);
}

void PackingTrial::add_container(std::span<const std::byte> blocks) {
  std::vector<SegmentSearch::Found> deltas;
  try {
    if (bases_) deltas = bases_->search(blocks);
  } catch (const Error& error) {
    stop_searching(error.what());
  }
  if (bases_) searched_bytes_ += blocks.size();
  deltas_ += deltas.size();
  for (std::size_t first = 0; first < blocks.size() / block_bytes; first += format::frame_slots)
    sample_group(blocks, first, deltas);
}

void PackingTrial::sample_group(std::span<const std::byte> blocks, std::size_t first,
                                std::span<const SegmentSearch::Found> deltas) {
  const bool is_sampling = ++groups_ > groups_before_sampling;
  if (is_sampling && groups_ % groups_per_sample != 0) return;
  const double weight = is_sampling ? groups_per_sample : 1;
  std::vector<Slot> slots;
  for (std::size_t slot = first; slot < std::min(first + format::frame_slots, blocks.size() / block_bytes);
       ++slot)
    slots.push_back(static_cast<Slot>(slot));
  std::vector<format::ReadyFrame> ready;
  for (const auto& [delta, frame] : deltas) {
    if (delta.slot >= slots.front() && delta.slot <= slots.back()) ready.push_back({delta.slot, 1, frame});
  }

  const std::span<const std::byte> group = blocks.subspan(first * block_bytes, slots.size() * block_bytes);
  std::vector<std::byte> packed(group.size());
  const auto pack = [&](std::span<const format::ReadyFrame> with) {
    return weight * format::pack(slots, group, compression_, packed, format::Effort::quick, with).back().end;
  };
  const double plain = pack({});
  sampled_bytes_ += weight * static_cast<double>(group.size());
  sample_.all += plain;
  if (!bases_) return;
  sample_.searched += plain;
  sample_.searched_with_segments += ready.empty() ? plain : pack(ready);
}

PackingTrial::Shares PackingTrial::shares() const {
  const double plain = sampled_bytes_ > 0 ? sample_.all / sampled_bytes_ : 0;
  return {plain, sample_.searched > 0
                     ? plain * std::min(sample_.searched_with_segments / sample_.searched, 1.0)
                     : plain};
}

}  // namespace slade::ctl
