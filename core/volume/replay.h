#pragma once

#include "core/journal/redo_log.h"
#include "core/volume/catalog.h"

namespace slade {

// Makes again the changes that the last run answered and did not commit. A volume for which that fails is
// marked as having lost writes. Doing it twice is harmless, until guests have written. Blocks.
void replay_changes(RedoLog& redo_log, RedoRing& ring, Epoch committed, const Catalog& catalog);

}  // namespace slade
