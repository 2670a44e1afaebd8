#pragma once

#include "core/base/units.h"

// What one guest may ask for. docs/qemu.md states these.
namespace slade::vhost {

inline constexpr std::size_t most_queues = 256;
inline constexpr std::size_t most_queue_size = 1024;
inline constexpr std::size_t most_chain_descriptors = 1024;
inline constexpr std::size_t most_regions = 256;
inline constexpr std::uint64_t most_memory_bytes = 16 * (1024 * gib);
inline constexpr std::uint64_t most_request_bytes = 64 * mib;

}  // namespace slade::vhost
