#include "tests/support/basics.h"

#include <cstdlib>
#include <cstring>
#include <fstream>
#include <random>
#include <thread>

#include "core/base/error.h"

namespace slade::test {

ScratchDirectory::ScratchDirectory(const std::string& parent) {
  std::string pattern = parent + "/slade-test.XXXXXX";
  if (mkdtemp(pattern.data()) == nullptr) throw Error::system(errno, "cannot create {}", pattern);
  path_ = pattern;
}

ScratchDirectory::~ScratchDirectory() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

void write_file(const std::string& path, std::string_view contents) {
  if (!(std::ofstream(path, std::ios::binary) << contents << std::flush))
    throw Error(EIO, "cannot write {}", path);
}

void patch_file(const std::string& path, std::uint64_t offset, std::string_view contents) {
  std::fstream file(path, std::ios::binary | std::ios::in | std::ios::out);
  if (!(file.seekp(static_cast<std::streamoff>(offset)) << contents << std::flush)) {
    throw Error(EIO, "cannot change {}", path);
  }
}

std::string read_file_part(const std::string& path, std::uint64_t offset, std::size_t length) {
  std::string part(length, '\0');
  std::ifstream file(path, std::ios::binary);
  if (!file.seekg(static_cast<std::streamoff>(offset))
           .read(part.data(), static_cast<std::streamsize>(length))) {
    throw Error(EIO, "cannot read {}", path);
  }
  return part;
}

std::string blocks(std::uint64_t first, std::size_t count) {
  std::string made(count * block_bytes, '\0');
  for (std::size_t i = 0; i < count; ++i) {
    // The first word is the number; the rest follow from it, and do not compress.
    std::uint64_t word = first + i;
    for (std::size_t at = 0; at < block_bytes; at += sizeof word) {
      std::memcpy(&made[i * block_bytes + at], &word, sizeof word);
      word = (word ^ word >> 29) * 0xbf58476d1ce4e5b9;
    }
  }
  return made;
}

std::string text_blocks(std::uint64_t first, std::size_t count) {
  std::string made = blocks(first, count);
  for (std::size_t at = 0; at < made.size(); at += block_bytes)
    made.replace(at + block_bytes / 4, 3 * block_bytes / 4, 3 * block_bytes / 4, 't');
  return made;
}

std::string prose(std::uint64_t seed, std::size_t blocks) {
  static const std::string letters = test::blocks(1, 1);
  std::mt19937_64 random(seed);
  std::string made;
  while (made.size() < blocks * block_bytes) {
    const std::size_t word = random() % (1 + random() % 100);
    for (std::size_t i = 0; i < 2 + word % 5; ++i)
      made += static_cast<char>('a' + static_cast<unsigned char>(letters[10 * word + 8 + i]) % 26);
    made += ' ';
  }
  made.resize(blocks * block_bytes);
  return made;
}

std::string shifted(const std::string& data, std::size_t distance) {
  return (std::string(distance, '-') + data).substr(0, data.size());
}

void wait_until(std::string_view what, const std::function<bool()>& condition) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::minutes(3);
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) throw Error(ETIMEDOUT, "gave up waiting until {}", what);
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
}

std::string failure_of(const std::function<void()>& action) {
  try {
    action();
  } catch (const std::exception& error) {
    return error.what();
  }
  return {};
}

}  // namespace slade::test
