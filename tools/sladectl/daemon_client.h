#pragma once

#include <chrono>
#include <filesystem>
#include <nlohmann/json_fwd.hpp>

namespace slade::ctl {

using Json = nlohmann::ordered_json;

// Sends one control message to the pool's daemon, and returns the result or throws its error. A daemon that
// is not running gives ECONNREFUSED, and one that outlasts a `patience` other than 0, ETIMEDOUT.
Json ask_daemon(const std::filesystem::path& pool, const Json& request, std::chrono::seconds patience = {});

// The same, showing the command's progress.
Json ask_daemon_with_progress(const std::filesystem::path& pool, Json request, const std::string& verb);

}  // namespace slade::ctl
