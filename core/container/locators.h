#pragma once

#include <optional>

#include "core/container/container_layout.h"

namespace slade {

// A container has none while it is open, or has a damaged or healed slot.
bool has_locators(const format::ContainerRecord& record);

// The key of each of a container's possible locators, and its value, unless none of its slots has a place.
// Without checksums, it gives only the keys.
struct LocatorRecord {
  std::string key;
  std::optional<std::string> value{};
};
std::vector<LocatorRecord> make_locators(ContainerId id, const format::ContainerRecord& record,
                                         std::span<const std::uint64_t> checksums = {},
                                         std::span<const format::Delta> deltas = {});

// Where a locator says that its slots lie.
class LocatorLayout {
 public:
  explicit LocatorLayout(format::Locator locator);

  // The block is gone if the locator has no place for it. Otherwise the location is a hint.
  [[nodiscard]] BlockLocation locate(Slot slot) const;

 private:
  format::Locator locator_;
  std::shared_ptr<const std::vector<Extent>> shared_extents_;
};

}  // namespace slade
