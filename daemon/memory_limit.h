#pragma once

#include <cstdint>
#include <filesystem>

namespace slade {

// Throws, with both figures, if the machine or this process's cgroup has less than `budget_bytes`.
// `root` is where /proc and /sys are found.
void require_memory(std::uint64_t budget_bytes, const std::filesystem::path& root = "/");

}  // namespace slade
