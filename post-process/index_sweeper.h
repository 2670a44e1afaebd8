#pragma once

#include "post-process/job.h"

namespace slade::post {

// Adds to `removals` the index entries that name the container's dead slots, among those `among` accepts.
void find_dead_entries(const Job::Parts& parts, const Container& container, DomainId domain,
                       const std::function<bool(Slot)>& among, std::vector<Changes::IndexEntry>& removals);

// Removes from the fingerprint index the entries of dead containers.
class IndexSweeper final : public Job {
 public:
  explicit IndexSweeper(Parts parts) : parts_(parts) {}

  bool step(Round& round) override;

 private:
  const Parts parts_;
};

}  // namespace slade::post
