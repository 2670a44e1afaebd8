#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

namespace slade::ctl {

// With no shell, in a session of its own, and with nothing of this process's open. -1 if it cannot start.
pid_t spawn_detached(std::vector<std::string> words);

// Runs a program in the same way, and tells whether it succeeded.
bool run_quietly(std::vector<std::string> words);

}  // namespace slade::ctl
