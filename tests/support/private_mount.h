#pragma once

#include <string>

namespace slade::test {

// A mount that only this process and its later children see. Making one needs root.
class PrivateMount {
 public:
  static bool is_possible();

  // `arguments` are those of mount(8) before the target.
  PrivateMount(std::initializer_list<std::string> arguments, std::string target);
  PrivateMount(PrivateMount&&) = delete;
  ~PrivateMount();

 private:
  std::string target_;
};

}  // namespace slade::test
