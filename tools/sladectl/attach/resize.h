#pragma once

#include <filesystem>

#include "tools/sladectl/attach/attachment.h"
#include "tools/sladectl/attach/errand.h"

namespace slade::ctl {

// Brings the device to its volume's size, if it has another. It waits for a daemon that is down.
Errand start_resize(const std::filesystem::path& pool, const Attachment& attachment);

}  // namespace slade::ctl
