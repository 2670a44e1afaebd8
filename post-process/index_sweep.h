#pragma once

#include "post-process/workspace.h"

namespace slade::post {

// Adds to `removals` the index entries that name the container's dead slots, among those `among` accepts.
void find_dead_entries(Store& store, const Container& container, DomainId domain,
                       const std::function<bool(Slot)>& among, std::vector<Changes::IndexEntry>& removals);

// Removes from the fingerprint index the entries of one batch of dead containers, and commits. Returns
// whether there were any.
bool sweep_index(Store& store, const Round& round);

}  // namespace slade::post
