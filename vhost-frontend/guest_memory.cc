#include "vhost-frontend/guest_memory.h"

#include <algorithm>
#include <cstring>

#include "core/base/error.h"
#include "vhost-frontend/limits.h"

namespace slade::vhost {

void GuestBytes::append(std::span<std::byte> part) {
  if (parts_.size() == 2 * most_chain_descriptors)
    throw Error(EPROTO, "a request lies in too many pieces of memory");
  parts_.push_back(part);
  size_ += part.size();
}

template <class Copy>
void GuestBytes::for_each_part(std::uint64_t offset, std::size_t length, Copy copy) const {
  invariant(offset <= size_ && length <= size_ - offset, "a copy stays within a guest's buffers");
  std::size_t done = 0;
  for (const auto* part = parts_.begin(); done < length; ++part) {
    const std::size_t skipped = std::min<std::uint64_t>(offset, part->size());
    const std::size_t count = std::min(part->size() - skipped, length - done);
    copy(part->subspan(skipped, count), done);
    offset -= skipped;
    done += count;
  }
}

void GuestBytes::read(std::uint64_t offset, std::span<std::byte> into) const {
  for_each_part(offset, into.size(), [into](std::span<std::byte> part, std::size_t done) {
    std::memcpy(into.data() + done, part.data(), part.size());
  });
  // Or else the compiler might read the original again in place of the copy.
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

void GuestBytes::write(std::uint64_t offset, std::span<const std::byte> from) const {
  for_each_part(offset, from.size(), [from](std::span<std::byte> part, std::size_t done) {
    std::memcpy(part.data(), from.data() + done, part.size());
  });
}

void GuestMemory::add(const Region& region, int file) {
  if (regions_.size() == most_regions)
    throw Error(ENOMEM, "a guest may have {} regions of memory", most_regions);
  if (region.size > most_memory_bytes || region.guest_address + region.size < region.guest_address)
    throw Error(EINVAL, "a region of {} bytes at {:#x} is impossible", region.size, region.guest_address);
  std::uint64_t total = region.size;
  for (const Mapped& other : regions_) {
    total += other.region.size;
    if (region.guest_address < other.region.guest_address + other.region.size &&
        other.region.guest_address < region.guest_address + region.size)
      throw Error(EINVAL, "the region at {:#x} overlaps another", region.guest_address);
  }
  if (total > most_memory_bytes)
    throw Error(ENOMEM, "a guest may share {} bytes of memory", most_memory_bytes);
  const auto after = std::ranges::find_if(
      regions_, [&](const Mapped& other) { return other.region.guest_address > region.guest_address; });
  regions_.insert(
      after, {region, std::make_unique<SharedMapping>(file, region.file_offset, region.size, has_shrunk_)});
}

void GuestMemory::remove(const Region& region) {
  const auto is_it = [&](const Mapped& each) {
    return each.region.guest_address == region.guest_address && each.region.size == region.size;
  };
  if (std::erase_if(regions_, is_it) == 0)
    throw Error(ENOENT, "there is no region of {} bytes at {:#x}", region.size, region.guest_address);
}

void GuestMemory::clear() {
  regions_.clear();
  has_shrunk_ = false;
}

void GuestMemory::gather(std::uint64_t guest_address, std::uint64_t length, GuestBytes& into) const {
  auto next = std::partition_point(regions_.begin(), regions_.end(), [&](const Mapped& each) {
    return each.region.guest_address + each.region.size <= guest_address;
  });
  for (; length > 0; ++next) {
    if (next == regions_.end() || guest_address < next->region.guest_address)
      throw Error(EFAULT, "the address {:#x} is outside the memory that it has shared", guest_address);
    const std::span<std::byte> rest =
        next->mapping->bytes().subspan(guest_address - next->region.guest_address);
    const std::size_t count = std::min<std::uint64_t>(length, rest.size());
    into.append(rest.first(count));
    guest_address += count;
    length -= count;
  }
}

std::span<std::byte> GuestMemory::find_ring(std::uint64_t address, std::size_t length,
                                            std::size_t alignment) const {
  for (const Mapped& each : regions_) {
    const std::uint64_t offset = address - each.region.front_end_address;
    if (offset >= each.region.size || length > each.region.size - offset) continue;
    const std::span<std::byte> ring = each.mapping->bytes().subspan(offset, length);
    if (reinterpret_cast<std::uintptr_t>(ring.data()) % alignment != 0)
      throw Error(EINVAL, "the ring at {:#x} is not aligned", address);
    return ring;
  }
  throw Error(EFAULT,
              "the ring at {:#x} is outside the memory that it has shared; QEMU needs memory with share=on",
              address);
}

}  // namespace slade::vhost
