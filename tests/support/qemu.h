#pragma once

#include <memory>
#include <string>

#include "tests/support/process.h"

namespace slade::test {

// QEMU's block layer with one NBD disk that it reconnects, as under a running guest.
class Qemu {
 public:
  // `options` name the server and the export, and `objects` are any --object that they need.
  explicit Qemu(const std::string& options, const Words& objects = {});

  // Runs a command of qemu-io, and gives whether it succeeded.
  bool tell(const std::string& command);
  void kill();

 private:
  FileDescriptor commands_;
  std::unique_ptr<Process> process_;
};

}  // namespace slade::test
