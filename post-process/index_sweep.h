#pragma once

#include "post-process/workshop.h"

namespace slade::post {

// Removes from the fingerprint index the entries of one batch of dead containers, and commits. Returns
// whether there were any.
bool sweep_index(Store& store, const Round& round);

}  // namespace slade::post
