#pragma once

#include <cstdint>
#include <optional>
#include <span>

// The two ends of an import or an export. Both are used from the start to the end, in order.
namespace slade::ctl {

class Source {
 public:
  struct Piece {
    std::uint64_t offset = 0;
    std::size_t length = 0;
  };

  virtual ~Source() = default;

  // Not known for a pipe.
  [[nodiscard]] virtual std::optional<std::uint64_t> size_bytes() const = 0;
  // Skips any hole, and reads what follows. At the end, the piece is empty and its offset is the size.
  virtual Piece read(std::span<std::byte> into) = 0;
};

class Sink {
 public:
  virtual ~Sink() = default;

  virtual void write(std::uint64_t offset, std::span<const std::byte> data) = 0;
  virtual void write_zeros(std::uint64_t offset, std::uint64_t length) = 0;
  // Makes it all durable.
  virtual void finish() = 0;
};

}  // namespace slade::ctl
