#pragma once

#include <map>
#include <random>

#include "daemon/background_work.h"
#include "tests/simulator/guest.h"
#include "tests/simulator/schedule.h"

namespace slade::test {

// Replicates a volume of its own to another in the same pool, over the lives of a schedule, and keeps what
// each snapshot should hold.
class ReplicaTrial {
 public:
  ReplicaTrial(std::uint64_t seed, Tally& tally) : random_(seed), tally_(tally) {}

  // Goes on with what a stop has cut short, or else changes the volume and sends that.
  void advance(Pool& pool, BackgroundWork& background);
  // Each snapshot that has arrived is whole, and the replica is as the last of them.
  void verify(Catalog& catalog) const;
  static void remove_all(Catalog& catalog);

 private:
  using Image = std::vector<Contents>;

  std::uint64_t below(std::uint64_t bound) { return random_() % bound; }
  std::string change_source(Catalog& catalog);
  void send(Pool& pool, const replication::Parts& parts, const std::string& snapshot);

  std::mt19937_64 random_;
  Tally& tally_;
  // By the snapshots' own names.
  std::map<std::string, Image> images_;
  std::string last_answered_;
  unsigned snapshots_ = 0;
};

}  // namespace slade::test
