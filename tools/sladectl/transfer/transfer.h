#pragma once

#include <string>

#include "tools/sladectl/image/image_options.h"
#include "tools/sladectl/pool_commands.h"
#include "tools/sladectl/transfer/file_sink.h"

namespace slade::ctl {

// A location is a file, a block device, a pipe, an NBD URI, or "-". Holes and zeros take no space at either
// end.

// The volume gets its name only once it is whole.
void import_volume(const PoolCommands& commands, const std::string& name, const std::string& location,
                   const ImageOptions& options, const std::string& domain);

// A volume is exported as of one instant, whatever its clients do meanwhile.
void export_volume(const PoolCommands& commands, const std::string& name, const std::string& location,
                   const ImageOptions& options);

// Refuses what is part of a pool or in use, and asks before it overwrites anything.
std::unique_ptr<FileSink> open_file_sink(const PoolCommands& commands, const std::string& location,
                                         std::uint64_t size);

}  // namespace slade::ctl
