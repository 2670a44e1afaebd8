#pragma once

#include <string>

#include "tools/sladectl/daemon_client.h"

// The daemon's stats, for people.
namespace slade::ctl {

std::string stats_report(const Json& stats);
std::string volume_list_report(const Json& stats);

}  // namespace slade::ctl
