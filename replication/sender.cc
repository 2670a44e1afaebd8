#include "replication/sender.h"

#include "core/base/text.h"
#include "core/io/waiting.h"
#include "core/volume/names.h"

namespace slade::replication {
namespace {

constexpr std::size_t runs_per_comparison = 4096;
// A batch ends after this many, even if it is empty, so that its caller shows that it is alive.
constexpr int most_comparisons_per_batch = 16;
constexpr std::size_t blocks_counted_at_once = 32768;

std::unique_ptr<Catalog::Attachment> attach_snapshot(Catalog& catalog, const std::string& name) {
  if (kind_of(name) != "snapshot" || is_provisional(name))
    throw Error(EINVAL, "\"{}\" is not the name of a snapshot; write it as VOLUME@SNAPSHOT", printable(name));
  return catalog.attach(name, "a snapshot that is being sent");
}

std::string short_name(const std::string& name) {
  return name.substr(name.find('@') + 1);
}

Task<> read_range(Volume& volume, BlockRange range, std::span<std::byte> into) {
  const std::uint64_t offset = raw(range.first) * block_bytes;
  co_await volume.read(offset, std::min<std::uint64_t>(into.size(), volume.size_bytes() - offset), into);
}

Task<> read_blocks(Volume& volume, std::span<const BlockNumber> blocks, const Buffer& into) {
  TaskGroup reads;
  for (std::size_t first = 0, end = 0; first < blocks.size(); first = end) {
    for (++end; end < blocks.size() && blocks[end] == blocks[end - 1] + 1;) ++end;
    const BlockRange range{blocks[first], blocks[end - 1] + 1};
    reads.spawn(
        read_range(volume, range, into.bytes().subspan(first * block_bytes, range.count() * block_bytes)));
  }
  co_await reads.join();
}

}  // namespace

Sender::Sender(const Parts& parts, const std::string& snapshot, const std::optional<std::string>& base)
    : snapshot_(attach_snapshot(parts.catalog, snapshot)), lists_(parts.containers) {
  const format::VolumeRecord own = parts.catalog.find(id()).record;
  shipment_ = {std::string(volume_part(own.name)),
               short_name(own.name),
               own.domain_name,
               own.size_bytes,
               own.created_at,
               own.maker,
               own.lineage};
  shipment_.pool = parts.pool_id;
  if (const auto volume = parts.catalog.look_up(shipment_.volume))
    shipment_.deleted_bases = volume->record.deleted_bases;
  if (!base) return;
  base_ = attach_snapshot(parts.catalog, *base);
  if (volume_part(*base) == shipment_.volume && base_->volume().id() >= id())
    throw Error(EINVAL, "{} is not older than {}", *base, snapshot);
  if (base_->volume().domain() != own.domain)
    throw Error(EINVAL, "{} is in another domain than {}", *base, snapshot);
  base_map_ = snapshot_->volume().open_base(base_->volume());
  shipment_.base = parts.catalog.find(base_->volume().id()).record.lineage.own;
  shipment_.base_name = short_name(*base);
}

Task<> Sender::find_more_changes() {
  std::uint64_t offset = raw(compared_) * block_bytes;
  const std::vector<Volume::Run> runs = co_await snapshot_->volume().runs(
      offset, shipment_.size_bytes - offset, runs_per_comparison, base_map_.get());
  for (const Volume::Run& run : runs) {
    if (run.differs) changed_.push_back(BlockRange::covering(offset, run.length));
    offset += run.length;
  }
  compared_ = BlockNumber{blocks_covering(offset)};
}

Task<> Sender::list(std::size_t most_blocks, format::ChangeBatch& batch, std::vector<BlockId>& ids) {
  using Kind = format::ChangeBatch::Run::Kind;
  // Each block may yet become a run of its own, as a repeat.
  constexpr std::size_t most_runs = format::ChangeBatch::most_runs - format::ChangeBatch::most_blocks;
  const auto has_room = [&] { return ids.size() < most_blocks && batch.runs.size() < most_runs; };
  for (int comparisons = 0; has_room();) {
    if (changed_.empty()) {
      if (compared_ == end() || ++comparisons > most_comparisons_per_batch) break;
      co_await snapshot_->volume().reactor().enter();
      co_await find_more_changes();
      continue;
    }
    BlockRange& range = changed_.front();
    Volume::Survey found;
    co_await snapshot_->volume().survey(range, found);
    if (found.failure)
      throw Error(EIO, "cannot read the map of {}@{}: {}", shipment_.volume, shipment_.snapshot,
                  *found.failure);
    if (found.ids.empty()) {
      batch.add({Kind::zeros, range.first, found.end - range.first});
      range.first = found.end;
    }
    for (std::size_t i = 0; i < found.ids.size() && has_room(); ++i, range.first = range.first + 1) {
      batch.add({found.ids[i].is_hole() ? Kind::zeros : Kind::data, range.first, 1});
      if (!found.ids[i].is_hole()) ids.push_back(found.ids[i]);
    }
    if (range.count() == 0) changed_.pop_front();
  }
  batch.end = changed_.empty() ? compared_ : changed_.front().first;
}

std::uint64_t Sender::start_at(BlockNumber first, const OnStep& on_step) {
  if (first > end()) throw Error(EINVAL, "block {} is beyond the end of the snapshot", raw(first));
  const auto rewind = [&] {
    compared_ = first;
    changed_.clear();
  };
  rewind();
  std::uint64_t count = 0;
  for (format::ChangeBatch batch{.end = first}; batch.end < end(); batch.runs.clear()) {
    std::vector<BlockId> ids;
    snapshot_->volume().reactor().run(list(blocks_counted_at_once, batch, ids));
    count += ids.size();
    on_step();
  }
  rewind();
  return count;
}

format::ChangeBatch Sender::next(bool has_fingerprints) {
  format::ChangeBatch batch;
  std::vector<BlockId> ids;
  snapshot_->volume().reactor().run(list(format::ChangeBatch::most_blocks, batch, ids));
  if (!has_fingerprints) return batch;
  const std::vector<BlockNumber> blocks = batch.data_blocks();
  batch.fingerprints.resize(ids.size());
  for (std::size_t i = 0; i < ids.size(); ++i) {
    if (const std::optional<Fingerprint> known = lists_.find(ids[i])) {
      batch.fingerprints[i] = *known;
    } else {
      const Buffer contents = read({&blocks[i], 1});
      hasher_->hash(std::array<const std::byte*, 1>{contents.bytes().data()}, {&batch.fingerprints[i], 1});
    }
  }
  return batch;
}

Buffer Sender::read(std::span<const BlockNumber> blocks) const {
  if (blocks.size() > format::ChangeBatch::most_blocks ||
      std::ranges::any_of(blocks, [this](BlockNumber block) { return block >= end(); }))
    throw Error(EINVAL, "those blocks are too many, or beyond the end of the snapshot");
  Buffer contents = Buffer::from_heap(blocks.size());
  try {
    snapshot_->volume().reactor().run(read_blocks(snapshot_->volume(), blocks, contents));
  } catch (const Error& error) {
    throw Error(error.code(), "{}@{}: {}", shipment_.volume, shipment_.snapshot, error.what());
  }
  return contents;
}

}  // namespace slade::replication
