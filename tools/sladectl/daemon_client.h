#pragma once

#include <filesystem>
#include <nlohmann/json_fwd.hpp>

namespace slade::ctl {

using Json = nlohmann::ordered_json;

// Sends one control message to the pool's daemon, and returns the result or throws its error.
Json ask_daemon(const std::filesystem::path& pool, const Json& request);

// The same, showing the command's progress.
Json ask_daemon_with_progress(const std::filesystem::path& pool, Json request, const std::string& verb);

}  // namespace slade::ctl
