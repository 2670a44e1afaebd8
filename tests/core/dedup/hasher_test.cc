#include "core/dedup/hasher.h"

#include <absl/strings/escaping.h>
#include <gtest/gtest.h>

#include "tests/support/basics.h"

namespace slade::test {
namespace {

std::vector<Fingerprint> hash_all(Hasher& hasher, const std::string& data) {
  std::vector<const std::byte*> starts;
  for (std::size_t at = 0; at < data.size(); at += block_bytes)
    starts.push_back(&std::as_bytes(std::span(data))[at]);
  std::vector<Fingerprint> fingerprints(starts.size());
  hasher.hash(starts, fingerprints);
  return fingerprints;
}

TEST(Hasher, GivesSha256) {
  const Fingerprint digest = hash_all(*make_hasher(), blocks(0)).front();
  EXPECT_EQ(absl::BytesToHexString(std::string(digest.begin(), digest.end())),
            "ad7facb2586fc6e966c004d7d1d16b024f5805ff7cb47c7a85dabd8b48892ca7");
}

TEST(Hasher, MultiBufferDigestsEqualOpenSsls) {
  const std::vector<std::unique_ptr<Hasher>> hashers = available_hashers();
  if (hashers.size() == 1) GTEST_SKIP() << "built without intel-ipsec-mb";
  for (const std::size_t count : {1, 2, 3, 7, 8, 9, 16, 17, 255, 256, 1000}) {
    const std::string data = blocks(count * 1000, count);
    const std::vector<Fingerprint> expected = hash_all(*hashers.front(), data);
    for (const std::unique_ptr<Hasher>& hasher : std::span(hashers).subspan(1)) {
      EXPECT_EQ(hash_all(*hasher, data), expected) << hasher->name() << ", " << count << " blocks";
    }
  }
}

TEST(ZeroBlocks, OneBitMakesABlockData) {
  std::vector<std::byte> block(block_bytes);
  EXPECT_TRUE(is_zero_block(block));
  block.back() = std::byte{1};
  EXPECT_FALSE(is_zero_block(block));
}

}  // namespace
}  // namespace slade::test
