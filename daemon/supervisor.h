#pragma once

#include <chrono>
#include <optional>
#include <vector>

#include "core/io/file_descriptor.h"
#include "core/io/periodic.h"

// What sladed and systemd tell each other. Without systemd, all of it does nothing.
namespace slade::supervisor {

struct Sockets {
  std::vector<FileDescriptor> nbd;
  FileDescriptor control;
};

// The listening sockets that were passed in. The control socket is the one that is called "control", or whose
// file is control.sock. Call it once, before any thread starts.
Sockets take_sockets();

// How often report_alive() is due, if at all.
std::optional<std::chrono::microseconds> watchdog_period();
// While it lives, systemd's time-out for a start or a stop does not run out.
class Patience {
 public:
  Patience();

 private:
  Periodic asking_;
};

void report_ready();
void report_alive();
void report_stopping();

}  // namespace slade::supervisor
