#pragma once

#include "core/io/reactor.h"

namespace slade::vhost {

// Lets one coroutine wait for any of several eventfds. It never reads them, since another process shares
// them and a read could block.
class Doorbell {
 public:
  Doorbell();

  void listen_to(int eventfd);
  // Any thread may call it.
  void ring();
  // Returns if it has been rung, or an eventfd written, since it last returned. It may also for no reason.
  Task<> wait();

 private:
  FileDescriptor epoll_;
  FileDescriptor own_;
};

}  // namespace slade::vhost
