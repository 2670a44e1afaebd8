#pragma once

#include <fcntl.h>
#include <unistd.h>

namespace slade {

// A closed one would be the next to be opened, and text meant for it would land in a device or a socket. Each
// is opened the wrong way round, so that using it still fails. Call this before anything else.
inline void occupy_standard_descriptors() {
  for (const int standard : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(standard, F_GETFD) < 0 && open("/dev/null", standard == STDIN_FILENO ? O_WRONLY : O_RDONLY) < 0)
      _exit(1);
  }
}

}  // namespace slade
