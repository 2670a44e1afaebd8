#pragma once

#include <filesystem>

#include "core/pool/pool.h"
#include "daemon/settings.h"

// From the settings to what a start needs. All of it throws for what would stop one.
namespace slade {

// Adds what the directory remembers, and checks what can be checked without looking at the pool.
void complete_settings(Settings& settings, const std::filesystem::path& directory);

// It refers to `settings`.
PoolOptions pool_options(const std::filesystem::path& directory, const Settings& settings);

// Goes through a start as far as that can be done without writing or locking anything, so the pool may be
// running. False if this user may not look into the pool, which was then left out.
bool rehearse_start(Settings settings, const std::filesystem::path& directory);

}  // namespace slade
