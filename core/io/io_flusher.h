#pragma once

namespace slade {

// Tells the kernel that this thread, and those that it starts, serve a block device. Their allocations then
// never wait for that device's own writeback, which would be a deadlock. False without CAP_SYS_RESOURCE. A
// process that is not root gives up its capabilities afterwards.
bool become_io_flusher();

}  // namespace slade
