#pragma once

#include <string>
#include <vector>

namespace slade::ctl {

// Another pool: the directory of one on this host, or [USER@]HOST:DIRECTORY.
struct Destination {
  // Throws EINVAL.
  static Destination parse(const std::string& text);

  [[nodiscard]] bool is_local() const { return host.empty(); }
  // What starts `sladectl serve` for it. `remote_shell` is split into words as a shell would, and is never
  // given to one.
  [[nodiscard]] std::vector<std::string> command(const std::string& remote_shell) const;

  std::string label;
  std::string host;  // with its user
  std::string directory;
};

}  // namespace slade::ctl
