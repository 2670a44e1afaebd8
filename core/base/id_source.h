#pragma once

#include <atomic>
#include <cstdint>

namespace slade {

// Gives out each id once. Thread-safe.
template <class Id>
class IdSource {
 public:
  explicit IdSource(std::uint64_t last) : last_(last) {}
  Id next() { return static_cast<Id>(++last_); }
  [[nodiscard]] std::uint64_t last() const { return last_; }

 private:
  std::atomic<std::uint64_t> last_;
};

}  // namespace slade
