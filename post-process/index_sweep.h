#pragma once

#include "core/store/store.h"

namespace slade::post {

// Removes from the fingerprint index the entries of one batch of dead containers, up to the id `to`,
// and commits. Returns whether there were any. Blocks. It must not run beside merge_batch().
bool sweep_index(Store& store, ContainerId to);

}  // namespace slade::post
