#pragma once

#include <string>

#include "tools/sladectl/daemon_client.h"

// JSON results, laid out for people.
namespace slade::ctl {

// Each volume, followed by its snapshots, oldest first.
Json volumes_and_snapshots(const Json& stats);

std::string alerts_report(const Json& pool);
std::string one_line_report(const Json& stats);
std::string ages_report(const Json& status);
std::string stats_report(const Json& stats);
std::string volume_list_report(const Json& stats);
std::string device_list_report(const Json& stats);
std::string replay_report(const Json& results);
std::string estimate_report(const Json& results);

}  // namespace slade::ctl
