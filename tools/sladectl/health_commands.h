#pragma once

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <optional>

// The commands that examine a pool. They print what they find, and throw an Error unless it is sound.
namespace slade::ctl {

void show_status(const std::filesystem::path& pool, std::chrono::seconds patience, bool json);
void check_pool(const std::filesystem::path& pool, bool repair, bool discard_lost, bool adopts_devices);
void scrub_pool(const std::filesystem::path& pool, std::optional<std::uint64_t> bytes_per_second, bool json);

}  // namespace slade::ctl
