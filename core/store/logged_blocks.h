#pragma once

#include "core/store/device_set.h"
#include "core/store/metadata.h"

namespace slade {

// Finishes the small commits that a crash left in the commit log: their blocks go to the devices, and their
// batches to the database. Call it before anything else is written. Blocks.
void finish_logged_commits(Metadata& metadata, const DeviceSet& devices, Reactor& reactor);

}  // namespace slade
