#pragma once

#include "core/pool/pool.h"

namespace slade::test {

// The parts of a pool that tests set up or look at directly.
struct PoolInsides {
  static Journal& journal(Pool& pool) { return pool.journal_; }
  static BlockSpace& space(Pool& pool) { return pool.space_; }
  static ContainerTable& containers(Pool& pool) { return pool.containers_; }
  static Healer& healer(Pool& pool) { return pool.healer_; }
  static Settler& settler(Pool& pool) { return pool.settler_; }
};

}  // namespace slade::test
