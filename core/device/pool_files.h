#pragma once

#include <filesystem>
#include <span>

// Guards against writing over a part of any pool, running or not, under any name for it. They throw EPERM.
namespace slade {

// Refuses a file that a pool keeps in its directory or its metadata, a redo log, and whatever lies under or
// over a pool's device, as a partition or a loop device can. Hard links are found for the pool in `pool`.
void require_apart_from_pools(const std::filesystem::path& path, const std::filesystem::path& pool);

// Whether they are the same file or block device, or one lies on the other.
bool share_storage(const std::filesystem::path& one, const std::filesystem::path& other);

// Refuses a file or a block device that is itself a pool's device, if it can be read.
void require_no_label(const std::filesystem::path& path);
// The same for something else, by its first bytes.
void require_no_label(const std::string& name, std::span<const std::byte> start);

}  // namespace slade
