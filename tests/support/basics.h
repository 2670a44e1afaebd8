#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <string>
#include <string_view>

#include "core/base/units.h"

namespace slade::test {

// A new directory, removed with all that it holds. It is under /var/tmp, which is a disk where /tmp may
// be memory.
class ScratchDirectory {
 public:
  explicit ScratchDirectory(const std::string& parent = "/var/tmp");
  ScratchDirectory(ScratchDirectory&&) = delete;
  ~ScratchDirectory();

  [[nodiscard]] std::string operator/(std::string_view name) const { return path_ / name; }

 private:
  std::filesystem::path path_;
};

void write_file(const std::string& path, std::string_view contents);
// Changes part of an existing file, or reads it.
void patch_file(const std::string& path, std::uint64_t offset, std::string_view contents);
std::string read_file_part(const std::string& path, std::uint64_t offset, std::size_t length);

// `count` blocks, numbered from `first`. Equal numbers give equal blocks, and number 0 gives zeros.
std::string blocks(std::uint64_t first, std::size_t count = 1);

// The same, but they compress to about a third.
std::string text_blocks(std::uint64_t first, std::size_t count = 1);

// Words of a made-up language, which compress better in groups, and at a stronger level. Different seeds
// share only the words.
std::string prose(std::uint64_t seed, std::size_t blocks);

// As long as `data`, which follows `distance` other bytes.
std::string shifted(const std::string& data, std::size_t distance);

// Returns once `condition` holds. Throws, naming `what`, if it never does.
void wait_until(std::string_view what, const std::function<bool()>& condition);

// The message of what `action` throws; empty if it throws nothing.
std::string failure_of(const std::function<void()>& action);

}  // namespace slade::test

// Contents are compared without printing them.
#define EXPECT_SAME_BYTES(a, b) EXPECT_TRUE((a) == (b)) << "the bytes differ"
#define EXPECT_MENTIONS(text, part) \
  EXPECT_PRED_FORMAT2(testing::IsSubstring, std::string(part), std::string(text))
