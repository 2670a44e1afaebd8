#include "core/format/deltas.h"

#include <zstd.h>

#include <cstring>
#include <memory>
#include <utility>

#include "core/base/bytes.h"

namespace slade::format {
namespace {

constexpr int delta_level = 3;
// Every zstd frame starts so, and many deltas are hardly longer. So it is not stored.
constexpr std::array<std::uint8_t, 4> zstd_magic{0x28, 0xb5, 0x2f, 0xfd};
// A block that is one range of its bases has only its offset, which is shorter than any zstd frame.
constexpr std::size_t range_frame_bytes = 2;
// Such a block is looked for only if zstd has done this well, since that takes as long.
constexpr std::size_t most_single_match_bytes = 64;
// An entry's first number is its gap times this, plus its number of bases.
constexpr std::uint64_t counts_per_gap = 8;
static_assert(most_bases < counts_per_gap);

using WholeFrame = std::array<std::byte, zstd_magic.size() + block_bytes>;

ZSTD_CCtx* make_delta_context() {
  ZSTD_CCtx* const context = ZSTD_createCCtx();
  ZSTD_CCtx_setParameter(context, ZSTD_c_compressionLevel, delta_level);
  ZSTD_CCtx_setParameter(context, ZSTD_c_contentSizeFlag, 0);
  return context;
}

}  // namespace

std::string encode(std::span<const Delta> deltas) {
  if (deltas.empty()) return {};
  ByteWriter writer;
  writer.number(deltas.size());
  std::uint32_t next_slot = 0;
  std::uint64_t before = 0;
  for (const auto& [slot, bases] : deltas) {
    writer.number((raw(slot) - std::exchange(next_slot, raw(slot) + 1)) * counts_per_gap + bases.size());
    for (const BlockId id : bases)
      writer.signed_number(static_cast<std::int64_t>(id.packed() - std::exchange(before, id.packed())));
  }
  return writer.take();
}

std::vector<Delta> decode_deltas(std::string_view bytes) {
  ByteReader reader(bytes, "a container's list of deltas");
  std::vector<Delta> deltas;
  for (bool is_amendment = false; !reader.at_end(); is_amendment = true) {
    std::uint64_t next_slot = 0;
    std::uint64_t before = 0;
    for (std::uint32_t left = reader.number_up_to(container_slots); left > 0; --left) {
      const std::uint64_t shape = reader.number();
      next_slot += shape / counts_per_gap + 1;
      reader.require(next_slot <= container_slots &&
                     shape % counts_per_gap <= (is_amendment ? 0 : most_bases));
      Delta delta{static_cast<Slot>(next_slot - 1)};
      while (delta.bases.size() < shape % counts_per_gap) {
        before += static_cast<std::uint64_t>(reader.signed_number());
        reader.require(before != 0);
        delta.bases.add(BlockId(before));
      }
      if (!is_amendment) {
        deltas.push_back(delta);
      } else if (const auto found = std::ranges::lower_bound(deltas, delta.slot, {}, &Delta::slot);
                 found != deltas.end() && found->slot == delta.slot) {
        *found = delta;
      }
    }
  }
  std::erase_if(deltas, [](const Delta& delta) { return delta.bases.empty(); });
  return deltas;
}

std::vector<std::byte> pack_range(std::size_t offset) {
  return {static_cast<std::byte>(offset >> 8), static_cast<std::byte>(offset)};
}

std::optional<std::size_t> range_offset_in(std::span<const std::byte> frame) {
  if (frame.size() != range_frame_bytes) return std::nullopt;
  return std::to_integer<std::size_t>(frame[0]) << 8 | std::to_integer<std::size_t>(frame[1]);
}

// The bases are a prefix, and never a dictionary, whose header a guest could forge.
std::vector<std::byte> pack_delta(std::span<const std::byte> block, std::span<const std::byte> bases) {
  thread_local const std::unique_ptr<ZSTD_CCtx, std::size_t (*)(ZSTD_CCtx*)> context(make_delta_context(),
                                                                                     ZSTD_freeCCtx);
  WholeFrame whole;
  ZSTD_CCtx_reset(context.get(), ZSTD_reset_session_only);
  ZSTD_CCtx_refPrefix(context.get(), bases.data(), bases.size());
  const std::size_t length =
      ZSTD_compress2(context.get(), whole.data(), whole.size(), block.data(), block.size());
  if (ZSTD_isError(length) != 0) return {};
  if (const void* const range = length <= most_single_match_bytes
                                    ? memmem(bases.data(), bases.size(), block.data(), block.size())
                                    : nullptr)
    return pack_range(static_cast<std::size_t>(static_cast<const std::byte*>(range) - bases.data()));
  return {whole.begin() + zstd_magic.size(), whole.begin() + length};
}

bool unpack_delta(std::span<const std::byte> frame, std::span<const std::byte> bases,
                  std::span<std::byte> block) {
  thread_local const std::unique_ptr<ZSTD_DCtx, std::size_t (*)(ZSTD_DCtx*)> context(ZSTD_createDCtx(),
                                                                                     ZSTD_freeDCtx);
  if (const std::optional<std::size_t> offset = range_offset_in(frame)) {
    if (*offset + block.size() > bases.size()) return false;
    std::memcpy(block.data(), &bases[*offset], block.size());
    return true;
  }
  if (frame.empty() || frame.size() > block_bytes) return false;
  WholeFrame whole;
  std::memcpy(whole.data(), zstd_magic.data(), zstd_magic.size());
  std::memcpy(&whole[zstd_magic.size()], frame.data(), frame.size());
  ZSTD_DCtx_refPrefix(context.get(), bases.data(), bases.size());
  return ZSTD_decompressDCtx(context.get(), block.data(), block.size(), whole.data(),
                             zstd_magic.size() + frame.size()) == block.size();
}

}  // namespace slade::format
