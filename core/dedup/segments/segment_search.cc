#include "core/dedup/segments/segment_search.h"

#include <algorithm>
#include <bitset>
#include <cstring>
#include <map>

#include "core/dedup/segments/cover.h"

namespace slade {
namespace {

using format::Anchor;
using format::AnchorHash;

// A small container may have no sampled anchor. So each also has its rarest indexed, and looks its rarest up.
constexpr std::size_t least_indexed_anchors = 4;
constexpr std::size_t least_looked_up_anchors = 32;
constexpr std::size_t most_hits_per_block = 4;
constexpr std::uint64_t most_filled_gap = 2;
// What a delta and each of its bases cost in metadata, and in reading.
constexpr std::size_t least_saved_bytes = 64;

BlockId neighbour(BlockId id, std::int64_t distance) {
  return BlockId(id.packed() + static_cast<std::uint64_t>(distance));
}

// The highest of the `count` rarest.
AnchorHash find_limit(std::vector<AnchorHash> hashes, std::size_t count) {
  if (hashes.size() <= count) return AnchorHash{UINT64_MAX};
  const auto last = hashes.begin() + static_cast<std::ptrdiff_t>(count - 1);
  std::ranges::nth_element(hashes, last);
  return *last;
}

}  // namespace

class SegmentSearch::Run {
 public:
  Run(SegmentSearch& search, const Subject& subject, BaseStore& store)
      : cache_(search.anchors_), bases_(search.bases_), subject_(subject), store_(store) {}

  Outcome run() {
    find_anchors();
    load_lists();
    bases_.begin(subject_.id);
    cache_.note_list(subject_.id);
    for (std::size_t first = 0, end = 0; first < subject_.blocks.size(); first = end) {
      end = load_candidates(first);
      for (std::size_t index = first; index < end; ++index) decide(index);
    }
    return std::move(outcome_);
  }

 private:
  [[nodiscard]] std::span<const AnchorHash> anchors_of(std::size_t index) const {
    return std::span(hashes_).subspan(starts_[index], starts_[index + 1] - starts_[index]);
  }

  void find_anchors() {
    std::vector<AnchorHash> rarest;
    for (const Block& block : subject_.blocks) {
      if (block.can_become_delta || block.can_be_base) format::find_anchors(block.contents, hashes_);
      if (block.can_be_base && hashes_.size() > starts_.back()) rarest.push_back(hashes_[starts_.back()]);
      starts_.push_back(hashes_.size());
    }
    const AnchorHash limit = find_limit(std::move(rarest), least_indexed_anchors);
    outcome_.anchors.resize(subject_.slots);
    for (std::size_t index = 0; index < subject_.blocks.size(); ++index) {
      const Block& block = subject_.blocks[index];
      if (!block.can_be_base || anchors_of(index).empty()) continue;
      const AnchorHash hash = anchors_of(index).front();
      outcome_.anchors[raw(block.slot)] = Anchor(hash, format::is_sampled(hash) || hash <= limit);
    }
  }

  // A hit in the index brings in its container's anchors, which answer for the blocks around it.
  void load_lists() {
    const AnchorHash limit = find_limit(hashes_, least_looked_up_anchors);
    std::vector<Anchor> wanted;
    for (std::size_t index = 0; index < subject_.blocks.size(); ++index) {
      if (!subject_.blocks[index].can_become_delta) continue;
      for (const AnchorHash hash : anchors_of(index)) {
        if (!format::is_sampled(hash) && hash > limit) break;
        wanted.emplace_back(hash, true);
      }
    }
    if (wanted.empty()) return;
    const std::vector<BlockId> hits = store_.look_up(wanted);
    std::map<ContainerId, std::size_t> votes;
    for (std::size_t i = 0; i < hits.size(); ++i) {
      if (hits[i].is_hole() || hits[i].container() == subject_.id) continue;
      ++votes[hits[i].container()];
      if (cache_.find(subject_.domain, wanted[i]).is_hole()) cache_.add(subject_.domain, wanted[i], hits[i]);
    }
    std::vector<std::pair<ContainerId, std::size_t>> lists(votes.begin(), votes.end());
    std::ranges::stable_sort(lists, std::greater(), [](const auto& list) { return list.second; });
    lists.resize(std::min(lists.size(), cache_.most_lists() / 2));
    // The best last, so that its anchors prevail.
    std::reverse(lists.begin(), lists.end());
    for (const auto& [id, count] : lists) {
      if (cache_.has_list(id)) continue;
      cache_.note_list(id);
      const std::vector<Anchor> anchors = store_.anchors_of(id);
      for (const Slot slot : IdRange<Slot>(anchors.size())) {
        if (anchors[raw(slot)]) cache_.add(subject_.domain, anchors[raw(slot)], {id, slot});
      }
    }
  }

  // The blocks that have one of its anchors for their rarest.
  [[nodiscard]] std::vector<BlockId> find_hits(std::size_t index) const {
    std::vector<BlockId> hits;
    for (const AnchorHash hash : anchors_of(index)) {
      const BlockId hit = cache_.find(subject_.domain, Anchor(hash, false));
      if (!hit.is_hole()) hits.push_back(hit);
      if (hits.size() == most_hits_per_block) break;
    }
    return hits;
  }

  // Reads together what the next blocks will want. Gives the index after theirs.
  std::size_t load_candidates(std::size_t index) {
    std::vector<BlockId> wanted;
    for (; index < subject_.blocks.size() && wanted.size() < BaseCache::most_loaded / 2; ++index) {
      if (!subject_.blocks[index].can_become_delta) continue;
      for (const AnchorHash hash : anchors_of(std::min(index + 1, subject_.blocks.size() - 1)))
        cache_.prefetch(subject_.domain, Anchor(hash, false));
      for (const BlockId id : find_hits(index)) {
        has_hits_[index] = true;
        if (bases_.needs_loading(id) && std::ranges::find(wanted, id) == wanted.end()) wanted.push_back(id);
      }
    }
    // Where hits lie close together, so does all that matches.
    std::ranges::sort(wanted);
    for (std::size_t i = 1, hits = wanted.size();
         i < hits && wanted.size() + most_filled_gap < BaseCache::most_loaded; ++i) {
      const std::uint64_t gap = wanted[i].packed() - wanted[i - 1].packed() - 1;
      for (std::uint64_t left = gap <= most_filled_gap ? gap : 0; left > 0; --left)
        wanted.emplace_back(wanted[i - 1].packed() + left);
    }
    bases_.load(std::move(wanted), store_);
    return index;
  }

  void decide(std::size_t index) {
    const Block& block = subject_.blocks[index];
    if (block.can_become_delta && (continue_range(block) || make_delta(block, choose_bases(index)))) return;
    if (!block.can_be_base) return;
    const BlockId id(subject_.id, block.slot);
    bases_.add_own(id, block.contents);
    if (const Anchor anchor = outcome_.anchors[raw(block.slot)]) {
      cache_.add(subject_.domain, anchor, id);
      own_tags_[anchor.tag % own_tags_.size()] = true;
    }
  }

  // Data that has only moved goes on in the next base, at the same offset.
  bool continue_range(const Block& block) {
    if (outcome_.deltas.empty()) return false;
    const Found& last = outcome_.deltas.back();
    const std::size_t offset = format::range_offset_in(last.frame).value_or(0);
    if (offset == 0 || last.delta.bases.size() != 2) return false;
    format::Bases bases;
    bases.add(*std::prev(last.delta.bases.end()));
    bases.add(neighbour(*bases.begin(), +1));
    return join(bases) && std::memcmp(&joined_[offset], block.contents.data(), block_bytes) == 0 &&
           accept(block, bases, format::pack_range(offset));
  }

  void consider(std::vector<BlockId> candidates, const Block& block, Cover& cover) {
    // A group has such a neighbour already.
    std::erase_if(candidates, [&](BlockId id) {
      return subject_.compression == format::Compression::dense && id.container() == subject_.id &&
             raw(id.slot()) + format::frame_slots / 2 > raw(block.slot);
    });
    bases_.load(candidates, store_);
    for (const BlockId id : candidates) {
      BaseCache::Block* const base = cover.has_considered(id) ? nullptr : bases_.find(id);
      if (base != nullptr) cover.consider(id, base->features());
    }
  }

  format::Bases choose_bases(std::size_t index) {
    const Block& block = subject_.blocks[index];
    // Since load_candidates() looked, only this container's anchors can have joined the cache.
    const auto may_be_own = [this](AnchorHash hash) {
      return own_tags_[Anchor(hash, false).tag % own_tags_.size()];
    };
    std::vector<BlockId> candidates;
    if (has_hits_[index] || std::ranges::any_of(anchors_of(index), may_be_own)) candidates = find_hits(index);
    // A match tends to go on where the last one ended, perhaps after a block that was new.
    if (!outcome_.deltas.empty() && raw(block.slot) - raw(outcome_.deltas.back().delta.slot) <= 2) {
      for (const BlockId base : outcome_.deltas.back().delta.bases)
        candidates.insert(candidates.end(), {base, neighbour(base, +1)});
    }
    if (candidates.empty()) return {};
    Cover cover(format::find_features(block.contents));
    consider(std::move(candidates), block, cover);
    consider(cover.find_overlaps(), block, cover);
    return cover.choose();
  }

  // False unless all are at hand.
  bool join(const format::Bases& bases) {
    joined_.resize(bases.size() * block_bytes);
    std::byte* end = joined_.data();
    for (const BlockId id : bases) {
      const BaseCache::Block* const base = bases_.find(id);
      if (base == nullptr) return false;
      std::memcpy(std::exchange(end, end + block_bytes), base->contents().data(), block_bytes);
    }
    return !bases.empty();
  }

  bool make_delta(const Block& block, const format::Bases& bases) {
    return join(bases) && accept(block, bases, format::pack_delta(block.contents, joined_));
  }

  bool accept(const Block& block, const format::Bases& bases, std::vector<std::byte> frame) {
    const std::size_t plain = block.plain_bytes ? *block.plain_bytes : format::packed_length(block.contents);
    if (frame.empty() || 2 * frame.size() > plain || frame.size() + least_saved_bytes > plain) return false;
    // The block's only other copy is about to be given up.
    std::array<std::byte, block_bytes> rebuilt;
    if (!format::unpack_delta(frame, joined_, rebuilt) ||
        std::memcmp(rebuilt.data(), block.contents.data(), block_bytes) != 0 || !store_.keep(bases))
      return false;
    outcome_.saved_bytes += plain - frame.size();
    outcome_.deltas.push_back({{block.slot, bases}, std::move(frame)});
    return true;
  }

  AnchorCache& cache_;
  BaseCache& bases_;
  const Subject& subject_;
  BaseStore& store_;
  std::vector<AnchorHash> hashes_;
  std::vector<std::size_t> starts_{0};     // of each block's, and their end
  std::bitset<container_slots> has_hits_;  // by index
  std::bitset<128 * kib> own_tags_;
  std::vector<std::byte> joined_;
  Outcome outcome_;
};

SegmentSearch::Outcome SegmentSearch::search(const Subject& subject, BaseStore& store) {
  return Run(*this, subject, store).run();
}

}  // namespace slade
