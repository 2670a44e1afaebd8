#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "core/format/records.h"
#include "core/format/stamp.h"

// Which of the directories that hold the same pool may write to a device.
namespace slade {

class PoolDirectory;

// A sentence for the operator, if another directory may still be using the device or the metadata.
std::optional<std::string> find_other_owner(const std::filesystem::path& device, const format::Stamp& stamp,
                                            const PoolDirectory& directory);

// Where this directory's own file for a record is.
std::filesystem::path path_of_device(const format::DeviceRecord& record, const PoolDirectory& directory);

}  // namespace slade
