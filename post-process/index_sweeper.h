#pragma once

#include "post-process/job.h"

namespace slade::post {

// Removes from the fingerprint index the entries of dead containers.
class IndexSweeper final : public Job {
 public:
  explicit IndexSweeper(Parts parts) : parts_(parts) {}

  bool step(Round& round) override;

 private:
  const Parts parts_;
};

}  // namespace slade::post
