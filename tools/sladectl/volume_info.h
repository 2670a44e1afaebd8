#pragma once

#include <filesystem>
#include <string>

namespace slade::ctl {

// Prints what `volume info` shows.
void show_volume(const std::filesystem::path& pool, const std::string& name, bool as_json);

}  // namespace slade::ctl
