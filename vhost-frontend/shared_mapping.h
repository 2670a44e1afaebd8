#pragma once

#include <atomic>
#include <cstdint>
#include <span>

namespace slade::vhost {

// Part of a file that another process shares, and may change or shorten at any time.
//
// Touching a page that the file no longer has would kill this process with SIGBUS. Instead the whole mapping
// turns into private zeros, and `has_shrunk` is set. So check that after reading, before acting on the bytes.
class SharedMapping {
 public:
  SharedMapping(int file, std::uint64_t offset, std::uint64_t size, std::atomic<bool>& has_shrunk);
  SharedMapping(SharedMapping&&) = delete;
  ~SharedMapping();

  [[nodiscard]] std::span<std::byte> bytes() const { return bytes_; }

 private:
  std::span<std::byte> pages_;
  std::span<std::byte> bytes_;
  std::size_t watch_ = 0;
};

}  // namespace slade::vhost
