#pragma once

#include "post-process/index_purger.h"
#include "post-process/job.h"

namespace slade::post {

// Removes from the indexes the entries of dead containers, unless they are so many that the purger
// will.
class IndexSweeper final : public Job {
 public:
  IndexSweeper(Parts parts, IndexPurger& purger) : parts_(parts), purger_(purger) {}

  bool step(Round& round) override;

 private:
  const Parts parts_;
  IndexPurger& purger_;
};

}  // namespace slade::post
