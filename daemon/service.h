#pragma once

#include <filesystem>
#include <functional>

#include "daemon/settings.h"

namespace slade {

// Opens the pool and serves it until `wait_for_stop` returns; then commits and closes it. Throws if it
// cannot start, or if the last commit fails.
void serve_pool(const std::filesystem::path& directory, const Settings& settings,
                const std::function<void()>& wait_for_stop);

}  // namespace slade
