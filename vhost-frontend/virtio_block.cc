#include "vhost-frontend/virtio_block.h"

#include <linux/virtio_blk.h>

#include "vhost-frontend/limits.h"
#include "vhost-frontend/message.h"

namespace slade::vhost {
namespace {

using Operation = Disk::Operation;

constexpr std::uint64_t virtio_sector_bytes = 512;
constexpr std::uint32_t sectors_per_block = block_bytes / virtio_sector_bytes;
// With its header and status, a request then fits in QEMU's usual queue of 128.
constexpr std::uint32_t most_segments = 126;
constexpr std::uint32_t most_segment_bytes = 512 * kib;
constexpr std::uint32_t most_cleared_sectors = gib / virtio_sector_bytes;

static_assert(std::uint64_t{most_segments} * most_segment_bytes <= most_request_bytes);
static_assert(most_request_bytes <= Disk::most_charged_bytes);

}  // namespace

std::uint64_t block_features(const DiskInfo& disk) {
  return mask_of({Feature::size_max, Feature::seg_max, Feature::block_size, Feature::flush, Feature::topology,
                  Feature::queues, Feature::discard, Feature::write_zeroes, Feature::indirect_descriptors,
                  Feature::event_index, Feature::protocol_features, Feature::version_1}) |
         (disk.read_only ? mask_of({Feature::read_only}) : 0);
}

std::string block_config(const DiskInfo& disk) {
  virtio_blk_config config{};
  config.capacity = disk.size_bytes / virtio_sector_bytes;
  config.size_max = most_segment_bytes;
  config.seg_max = most_segments;
  config.blk_size = virtio_sector_bytes;
  config.physical_block_exp = std::countr_zero(sectors_per_block);
  config.min_io_size = sectors_per_block;
  config.wce = 1;
  config.num_queues = most_queues;
  config.max_discard_sectors = config.max_write_zeroes_sectors = most_cleared_sectors;
  config.max_discard_seg = config.max_write_zeroes_seg = 1;
  config.discard_sector_alignment = sectors_per_block;
  config.write_zeroes_may_unmap = 1;
  return payload_of(config);
}

BlockRequest::BlockRequest(Chain chain) : chain_(std::move(chain)) {
  if (chain_.readable.size() < sizeof(virtio_blk_outhdr) || chain_.writable.size() == 0)
    throw Error(EPROTO, "a request has no header, or no place for its status");
  const auto header = chain_.readable.read<virtio_blk_outhdr>(0);
  switch (header.type) {
    case VIRTIO_BLK_T_IN: plan(Operation::read, header.sector, chain_.writable.size() - 1); break;
    case VIRTIO_BLK_T_OUT:
      plan(Operation::write, header.sector, chain_.readable.size() - sizeof header);
      break;
    case VIRTIO_BLK_T_FLUSH: plan(Operation::flush, 0, 0); break;
    case VIRTIO_BLK_T_DISCARD: plan_clearing(Operation::trim); break;
    case VIRTIO_BLK_T_WRITE_ZEROES: plan_clearing(Operation::zero); break;
    default: asks_for_serial_ = header.type == VIRTIO_BLK_T_GET_ID;
  }
}

void BlockRequest::plan(Operation operation, std::uint64_t sector, std::uint64_t length) {
  const Disk::Request work{operation, sector * virtio_sector_bytes, length};
  refusal_ = Status::io_error;
  if (sector <= UINT64_MAX / virtio_sector_bytes && length % virtio_sector_bytes == 0 &&
      (!work.carries_data() || length <= most_request_bytes))
    work_ = work;
}

void BlockRequest::plan_clearing(Operation operation) {
  using Range = virtio_blk_discard_write_zeroes;
  if (chain_.readable.size() != sizeof(virtio_blk_outhdr) + sizeof(Range)) return;
  const auto range = chain_.readable.read<Range>(sizeof(virtio_blk_outhdr));
  const std::uint32_t known_flags = operation == Operation::zero ? VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP : 0;
  if ((range.flags & ~known_flags) == 0)
    plan(operation, range.sector, range.num_sectors * virtio_sector_bytes);
}

void BlockRequest::fetch(std::uint64_t offset, std::span<std::byte> into) const {
  chain_.readable.read(sizeof(virtio_blk_outhdr) + offset - work_->offset, into);
}

void BlockRequest::deliver(std::uint64_t offset, std::span<const std::byte> from) const {
  chain_.writable.write(offset - work_->offset, from);
}

std::uint32_t BlockRequest::answer(Status status) const {
  chain_.writable.write(chain_.writable.size() - 1, std::as_bytes(std::span(&status, 1)));
  const bool has_data = status == Status::ok && work_ && work_->operation == Operation::read;
  return static_cast<std::uint32_t>(has_data ? chain_.writable.size() : 1);
}

std::uint32_t BlockRequest::answer_without_disk(std::string_view serial) const {
  if (!asks_for_serial_) return answer(refusal_);
  std::string padded(serial);
  padded.resize(std::min<std::uint64_t>(VIRTIO_BLK_ID_BYTES, chain_.writable.size() - 1));
  chain_.writable.write(0, std::as_bytes(std::span(padded)));
  return static_cast<std::uint32_t>(padded.size()) + answer(Status::ok);
}

}  // namespace slade::vhost
