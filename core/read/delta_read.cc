// The part of a BlockRead that rebuilds deltas from their bases.

#include <algorithm>
#include <list>

#include "core/base/error.h"
#include "core/io/waiting.h"
#include "core/read/block_reader.h"

namespace slade {
namespace {

// Neighbouring deltas share their bases, so many are rebuilt together. That holds up a reactor for no longer
// than unpacking a run does.
constexpr std::size_t most_bases_together = 128;

}  // namespace

// Some deltas, whose frames are read beside their bases. Nothing keeps a base alive meanwhile, so one may be
// gone, and its delta has then died or been stored afresh.
class BlockRead::DeltaRead {
 public:
  DeltaRead(BlockRead& read, const NoteDamage& note_damage, std::vector<WantedBlock>& misled)
      : read_(read),
        note_damage_(note_damage),
        misled_(misled),
        base_read_(read.reader_, nullptr, read.marking_) {
    base_read_.takes_hints_ = read.takes_hints_;
    base_read_.is_for_bases_ = true;
  }

  // Takes as many as its memory allows. Gives the rest.
  std::span<WantedBlock> take(std::span<WantedBlock> deltas) {
    const std::size_t most =
        std::min(most_bases_together, read_.reader_.base_buffers_.size_bytes() / block_bytes);
    std::size_t count = 0;
    for (; count < deltas.size() && bases_.size() + format::most_bases <= most; ++count) {
      for (const BlockId id : deltas[count].location.bases) {
        const auto place = std::ranges::lower_bound(bases_, id);
        if (place == bases_.end() || *place != id) bases_.insert(place, id);
      }
    }
    deltas_ = deltas.first(count);
    return deltas.subspan(count);
  }

  Task<> run() {
    contents_ = co_await read_.reader_.base_buffers_.acquire(std::max<std::size_t>(bases_.size(), 1));
    std::vector<bool> is_unread(deltas_.size());
    const NoteDamage note_unread = [&](const WantedBlock& block, std::string cause, bool may_pass) {
      is_unread[static_cast<std::size_t>(&block - deltas_.data())] = true;
      note_damage_(block, std::move(cause), may_pass);
    };
    TaskGroup reads;
    reads.spawn(read_.reader_.devices_.read(deltas_, note_unread, read_.frame_bytes()));
    reads.spawn(read_bases());
    co_await reads.join();

    std::vector<const WantedBlock*> bereft;
    for (std::size_t i = 0; i < deltas_.size(); ++i) {
      if (!is_unread[i] && !rebuild(deltas_[i])) bereft.push_back(&deltas_[i]);
    }
    contents_ = {};
    for (const WantedBlock* delta : bereft) co_await look_again(*delta);
  }

 private:
  [[nodiscard]] std::size_t index_of(BlockId base) const {
    return static_cast<std::size_t>(std::ranges::lower_bound(bases_, base) - bases_.begin());
  }

  Task<> read_bases() {
    std::vector<WantedBlock> wanted;
    wanted.reserve(bases_.size());
    for (std::size_t i = 0; i < bases_.size(); ++i) wanted.push_back({i, bases_[i], contents_.block(i)});
    bool is_located = true;
    try {
      co_await base_read_.locate(wanted);
    } catch (const Error&) {
      is_located = false;
    }
    if (is_located) co_return co_await base_read_.fetch(wanted);
    // One container's damaged records must not cost the deltas that need only others.
    for (std::size_t i = 0; i < bases_.size(); ++i) {
      wanted.assign(1, {i, bases_[i], contents_.block(i)});
      try {
        co_await base_read_.locate(wanted);
        co_await base_read_.fetch(wanted);
      } catch (const Error& error) {
        base_read_.faults_.damaged.push_back({i, bases_[i], error.what(), !error.is(Cause::damage)});
      }
    }
  }

  // End to end. They are copied only if they do not lie so.
  std::span<const std::byte> join(const format::Bases& bases) {
    const std::size_t first = bases.empty() ? 0 : index_of(*bases.begin());
    if (std::ranges::equal(bases,
                           std::span(bases_).subspan(first, std::min(bases.size(), bases_.size() - first))))
      return contents_.bytes().subspan(first * block_bytes, bases.size() * block_bytes);
    joined_.clear();
    for (const BlockId base : bases) {
      const std::span<const std::byte> block = contents_.block(index_of(base));
      joined_.insert(joined_.end(), block.begin(), block.end());
    }
    return joined_;
  }

  // False if a base is gone.
  bool rebuild(const WantedBlock& delta) {
    const ReadFaults& faults = base_read_.faults();
    for (const BlockId base : delta.location.bases) {
      if (!faults.has(index_of(base))) continue;
      const auto damage = std::ranges::find(faults.damaged, index_of(base), &ReadFaults::Damage::index);
      if (damage == faults.damaged.end()) return false;
      note_damage_(delta, fmt::format("a block is stored as segments of another, and {}", damage->cause),
                   damage->may_pass);
      return true;
    }
    if (!format::unpack_delta(delta.into.first(delta.location.frame.length), join(delta.location.bases),
                              delta.into) ||
        format::checksum(delta.into) != delta.location.checksum)
      note_damage_(delta, read_.reader_.devices_.describe_mismatch(delta), false);
    return true;
  }

  // A commit changes a delta before it releases its bases.
  Task<> look_again(const WantedBlock& delta) {
    const ContainerPtr home = co_await read_.reader_.containers_.fetch(delta.id.container());
    if (!delta.location.is_hint && home->keeps_bytes_of(delta.id.slot()) &&
        home->bases_of(delta.id.slot()) == delta.location.bases) {
      note_damage_(delta, "a block is stored as segments of another, which is not stored", false);
    } else {
      misled_.push_back({delta.index, delta.id, delta.into});
    }
  }

  BlockRead& read_;
  const NoteDamage& note_damage_;
  std::vector<WantedBlock>& misled_;
  BlockRead base_read_;
  std::span<const WantedBlock> deltas_;
  std::vector<BlockId> bases_;  // ascending
  Buffer contents_;
  std::vector<std::byte> joined_;
};

Task<> BlockRead::read_with_deltas(std::span<WantedBlock> blocks, const NoteDamage& note_damage,
                                   std::vector<WantedBlock>& misled) {
  std::span<WantedBlock> deltas(
      std::stable_partition(blocks.begin(), blocks.end(),
                            [](const WantedBlock& block) { return !block.location.is_delta; }),
      blocks.end());
  const std::span<WantedBlock> others = blocks.first(blocks.size() - deltas.size());
  std::list<DeltaRead> groups;
  TaskGroup reads;
  if (!others.empty()) reads.spawn(reader_.devices_.read(others, note_damage, frame_bytes()));
  if (is_for_bases_) {
    for (const WantedBlock& block : std::exchange(deltas, {}))
      note_damage(block, "the metadata has a delta where a base should be", false);
  }
  while (!deltas.empty()) {
    deltas = groups.emplace_back(*this, note_damage, misled).take(deltas);
    reads.spawn(groups.back().run());
  }
  co_await reads.join();
}

}  // namespace slade
