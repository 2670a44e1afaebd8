#pragma once

#include <functional>
#include <string>

#include "core/store/container.h"

namespace slade {

// A block of a read that has to come from a device.
struct WantedBlock {
  std::size_t index = 0;  // in the result
  BlockId id;             // of the slot with the bytes
  Container::Location location;

  [[nodiscard]] std::span<std::byte> in(std::span<std::byte> result, std::size_t blocks = 1) const {
    return result.subspan(index * block_bytes, blocks * block_bytes);
  }
};

// `may_pass` means that the device failed to read, and gave no wrong bytes.
using NoteDamage = std::function<void(const WantedBlock& block, std::string cause, bool may_pass)>;

}  // namespace slade
