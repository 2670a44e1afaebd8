#pragma once

#include <functional>
#include <span>
#include <string>

#include "core/container/container.h"

namespace slade {

// A block of a read that has to come from a device.
struct WantedBlock {
  std::size_t index = 0;  // its distance from the start of the read
  BlockId id;             // once it has been located, of the slot with the bytes
  std::span<std::byte> into;
  BlockLocation location{};
};

// `may_pass` means that the device failed to read, and gave no wrong bytes.
using NoteDamage = std::function<void(const WantedBlock& block, std::string cause, bool may_pass)>;

}  // namespace slade
