#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "core/io/file_descriptor.h"

namespace slade::test {

using Words = std::vector<std::string>;

struct Outcome {
  int status = 0;  // 128 plus the signal, if one ended it
  std::string out;
  std::string err;
};

// A child process whose output is kept. It dies with this object, or with the test.
class Process {
 public:
  // `input` becomes its standard input; by default it has none.
  explicit Process(const Words& command, int input = -1);
  Process(Process&&) = delete;
  ~Process();

  [[nodiscard]] pid_t pid() const { return pid_; }
  void signal(int number);
  bool has_ended();
  Outcome wait();
  [[nodiscard]] std::string errors_so_far() const;

 private:
  FileDescriptor out_;
  FileDescriptor err_;
  pid_t pid_ = -1;
  std::optional<int> status_;
};

Outcome run(const Words& command);

// The path of sladed or sladectl.
std::string program(const std::string& name);
// The path of a file in the source tree.
std::string source_file(const std::string& name);

}  // namespace slade::test
