#pragma once

#include <filesystem>

namespace slade {
class PoolDirectory;
}

// The devices of format version 1 have no stamps, so paths and file times must tell what a stamp would. Where
// they cannot, the answer is no.
namespace slade::unstamped {

// Whether the directory was copied, and the device was not.
bool was_left_behind(const std::filesystem::path& device, const PoolDirectory& directory);
// Whether the directory was copied, and its metadata is a link to the original's.
bool has_borrowed_metadata(const PoolDirectory& directory);
// Whether the metadata is a copy, and the device has been written to since it was taken.
bool has_outlived_metadata(const std::filesystem::path& device, const PoolDirectory& directory);

}  // namespace slade::unstamped
