#pragma once

#include <filesystem>
#include <nlohmann/json_fwd.hpp>

namespace slade::ctl {

using Json = nlohmann::ordered_json;

// Sends one control message to the pool's daemon, and returns the result or throws its error.
Json ask_daemon(const std::filesystem::path& pool, const Json& request);

}  // namespace slade::ctl
