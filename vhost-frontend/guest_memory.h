#pragma once

#include <absl/container/inlined_vector.h>

#include <memory>
#include <vector>

#include "vhost-frontend/protocol.h"
#include "vhost-frontend/shared_mapping.h"

namespace slade::vhost {

// Stretches of a guest's memory, taken as one. The guest can change them at any moment, so they are only
// ever copied, and never looked at in place.
class GuestBytes {
 public:
  void append(std::span<std::byte> part);
  [[nodiscard]] std::uint64_t size() const { return size_; }
  // The range must be within them.
  void read(std::uint64_t offset, std::span<std::byte> into) const;
  void write(std::uint64_t offset, std::span<const std::byte> from) const;

  template <class Value>
  [[nodiscard]] Value read(std::uint64_t offset) const {
    Value copy{};
    read(offset, std::as_writable_bytes(std::span(&copy, 1)));
    return copy;
  }

 private:
  template <class Copy>
  void for_each_part(std::uint64_t offset, std::size_t length, Copy copy) const;

  absl::InlinedVector<std::span<std::byte>, 2> parts_;
  std::uint64_t size_ = 0;
};

// All that a front end has shared of its guest's memory. An address outside it throws an Error.
class GuestMemory {
 public:
  void add(const Region& region, int file);
  void remove(const Region& region);
  void clear();

  // Appends a range of the guest's physical addresses, which may cross from one region into the next.
  void gather(std::uint64_t guest_address, std::uint64_t length, GuestBytes& into) const;
  // A range of the front end's own addresses, within one region.
  [[nodiscard]] std::span<std::byte> find_ring(std::uint64_t address, std::size_t length,
                                               std::size_t alignment) const;

  // If so, what has been read from it is not what the guest wrote. That lasts until all is cleared.
  [[nodiscard]] bool has_shrunk() const { return has_shrunk_; }

 private:
  struct Mapped {
    Region region;
    std::unique_ptr<SharedMapping> mapping;
  };

  std::atomic<bool> has_shrunk_ = false;
  std::vector<Mapped> regions_;  // by guest address
};

}  // namespace slade::vhost
