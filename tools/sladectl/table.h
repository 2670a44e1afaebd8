#pragma once

#include <string>
#include <vector>

namespace slade::ctl {

// Text in columns.
class Table {
 public:
  // One letter for each column: 'l' aligns it left and 'r' right.
  explicit Table(std::string alignment) : alignment_(std::move(alignment)) {}

  void add(std::vector<std::string> row) { rows_.push_back(std::move(row)); }
  [[nodiscard]] std::string render() const;

 private:
  std::string alignment_;
  std::vector<std::vector<std::string>> rows_;
};

// "12.3 %", or "-" if `whole` is zero.
std::string percentage(double part, double whole);

}  // namespace slade::ctl
