#pragma once

#include "core/base/error.h"
#include "core/commit/local_commits.h"
#include "core/device/device_set.h"

namespace slade {

// Finishes the small commits that a crash left in the commit log: their blocks go to the devices, and their
// batches to the database. Call it before anything else is written. Blocks.
// A device that is not online is not written to. Its blocks are stranded in its record, and read from there.
// With `give_up`, a device that refuses its blocks is reported to that. Unless that throws, the device gets
// those that it will take, and the commits are finished all the same. A lack of space always throws.
void finish_logged_commits(LocalCommits& commits, DeviceSet& devices, Reactor& reactor,
                           const std::function<void(const Error&)>& give_up = {});

}  // namespace slade
