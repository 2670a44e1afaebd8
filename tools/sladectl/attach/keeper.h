#pragma once

#include <filesystem>

#include "tools/sladectl/attach/attachment.h"

// The kernel cannot reconnect by itself, and sladed has no privileges, so each device has a small process
// that keeps it: it gives the kernel new connections after a restart, and passes on changes of size and
// speed.
namespace slade::ctl {

// Returns when the device has been detached. SIGTERM detaches it, as soon as it is not in use.
void keep(const std::filesystem::path& pool, const Attachment& attachment);

// Has another process do that, which outlives this one. Under systemd it is a unit that stops before sladed.
void start_keeper(const std::filesystem::path& pool, const Attachment& attachment);

// Ends the keepers that release 1 started, and starts one if there is then none of a later release. One from
// `attach --foreground` is left running: its end would stop its unit, and the mounts that require that.
void renew_keeper(const std::filesystem::path& pool, const Attachment& attachment);

}  // namespace slade::ctl
