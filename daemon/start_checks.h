#pragma once

#include <filesystem>

#include "core/pool/pool.h"
#include "daemon/settings.h"

// From the settings to what a start needs. All of it throws for what would stop one.
namespace slade {

// Adds what the directory remembers and what follows from the machine, and checks what can be checked without
// looking at the pool.
void complete_settings(Settings& settings, const std::filesystem::path& directory);

// Those that serve guests, and those of the workers after the first. Each comes with a second thread.
unsigned count_all_reactors(const Settings& settings);

// It refers to `settings`.
PoolOptions pool_options(const std::filesystem::path& directory, const Settings& settings);

// Goes through a start as far as that can be done without writing or locking anything, so the pool may be
// running. False if this user may not look into the pool, which was then left out.
bool rehearse_start(Settings settings, const std::filesystem::path& directory);

}  // namespace slade
