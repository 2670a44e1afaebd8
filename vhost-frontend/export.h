#pragma once

#include <string>

#include "core/disk/disk.h"

namespace slade::vhost {

// One guest's hold on a disk, from its connection to its end.
class Export {
 public:
  virtual ~Export() = default;

  [[nodiscard]] virtual Disk& disk() = 0;
  // At most 20 bytes.
  [[nodiscard]] virtual std::string serial() const = 0;
  // For the log: who uses what.
  [[nodiscard]] virtual std::string description() const = 0;
  // The guest was not the one that ended the connection, and so may come back.
  virtual void note_cut() {}
};

}  // namespace slade::vhost
