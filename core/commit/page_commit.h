#pragma once

#include <cstdint>

#include "core/journal/changes.h"
#include "core/metadata/metadata.h"

namespace slade {

// The map side of one commit: edits to pages, and the number of parents and roots that name each. A page
// that nothing names any more is queued for the PageReaper. Returns the change in that queue's length.
std::int64_t write_pages(const Changes& changes, const Metadata& metadata, Metadata::Batch& batch);

}  // namespace slade
