#pragma once

#include <set>
#include <span>
#include <vector>

#include "core/base/mutex.h"
#include "core/format/keys.h"

// What makes a leaf slow to read in order. A stray is a block whose container has little else of that leaf.
namespace slade {

// The positions of the strays among a leaf's cells, if they are many, and lie in many short runs.
std::vector<std::uint32_t> find_strays(std::span<const std::uint64_t> cells);
// Whether so many would be worth writing anew.
bool are_many_strays(std::size_t strays, std::span<const std::uint64_t> cells);

// The leaves with strays that sequential readers have lately passed through. Thread-safe.
class ScatteredReads {
 public:
  void note(format::LeafPlace leaf);
  std::set<format::LeafPlace> take();

 private:
  Mutex mutex_;
  std::set<format::LeafPlace> leaves_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace slade
