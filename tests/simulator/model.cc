#include "tests/simulator/model.h"

#include <algorithm>
#include <cstring>

namespace slade::test {

void fill_block(const Contents& contents, std::span<std::byte> block) {
  std::array<std::uint32_t, block_bytes / sizeof(std::uint32_t)> words{};
  constexpr std::size_t per_sector = words.size() / Contents().size();
  for (std::size_t i = 0; i < words.size(); ++i) {
    // Some sectors compress well, and some do not.
    const std::uint32_t seed = contents[i / per_sector];
    const bool follows = i % per_sector != 0 && seed % 2 == 1;
    words[i] = follows ? (words[i - 1] ^ words[i - 1] >> 15) * 0x2c1b3c6dU : seed;
  }
  std::memcpy(block.data(), words.data(), block_bytes);
}

std::optional<Contents> recognise_block(std::span<const std::byte> block) {
  Contents contents{};
  for (std::size_t sector = 0; sector < contents.size(); ++sector) {
    std::memcpy(&contents[sector], &block[sector * block_bytes / contents.size()], sizeof(std::uint32_t));
  }
  std::array<std::byte, block_bytes> expected{};
  fill_block(contents, expected);
  return std::memcmp(block.data(), expected.data(), block_bytes) == 0 ? std::optional(contents)
                                                                      : std::nullopt;
}

void History::note_flush(std::uint64_t began) {
  for (std::uint64_t known = flushed_before_;
       known < began && !flushed_before_.compare_exchange_weak(known, began);) {
  }
}

void BlockModel::settle_failed_write(const Contents& found) {
  if (found == versions_[versions_.size() - 2].contents) {
    versions_.pop_back();
  } else if (found != latest()) {
    throw Violation("a failed write left neither the old contents nor the new");
  }
}

void BlockModel::recover(const Contents& found, std::uint64_t flushed_before) {
  const auto version = std::find_if(versions_.rbegin(), versions_.rend(), [&](const auto& each) {
    return each.contents == found || each.answered_at < flushed_before;
  });
  if (version == versions_.rend() || version->contents != found) {
    throw Violation("a block holds neither its last flushed contents nor those of a later write");
  }
  versions_ = {{found, 0}};
}

}  // namespace slade::test
