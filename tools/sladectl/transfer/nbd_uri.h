#pragma once

#include <map>
#include <string>

namespace slade::ctl {

// The parts of an NBD URI, with their escapes undone.
struct NbdUri {
  // Throws if it is malformed.
  explicit NbdUri(const std::string& text);

  // Empty if it is not given.
  [[nodiscard]] std::string parameter(const std::string& name) const;

  std::string scheme;
  std::string host;
  std::string port;
  std::string export_name;
  std::map<std::string, std::string> parameters;
};

}  // namespace slade::ctl
