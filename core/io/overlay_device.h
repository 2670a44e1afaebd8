#pragma once

#include <map>

#include "core/io/device.h"

namespace slade {

// A device that reads from `base`, and keeps in memory whatever is written to it.
std::unique_ptr<Device> lay_overlay(std::shared_ptr<Device> base);

// A device that is `base`, except that it reads these blocks from memory until they are next written.
std::unique_ptr<Device> lay_blocks_over(std::shared_ptr<Device> base,
                                        std::map<std::uint64_t, std::string> blocks);

// Gives the devices of lay_overlay(). One that would be created is blank, and exists only in memory.
class OverlayOpener final : public DeviceOpener {
 public:
  using DeviceOpener::DeviceOpener;
  std::unique_ptr<Device> open(const std::string& path, IfMissing if_missing) override;
};

}  // namespace slade
