#include "vhost-frontend/doorbell.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <array>

#include "core/base/error.h"

namespace slade::vhost {

Doorbell::Doorbell() : epoll_(epoll_create1(EPOLL_CLOEXEC)), own_(eventfd(0, EFD_CLOEXEC)) {
  if (!epoll_ || !own_) throw Error::system(errno, "cannot wait for a guest's requests");
  listen_to(own_.get());
}

void Doorbell::listen_to(int eventfd) {
  epoll_event event{.events = EPOLLIN | EPOLLET};
  if (epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, eventfd, &event) != 0)
    throw Error::system(errno, "cannot wait for a guest's requests");
}

void Doorbell::ring() {
  eventfd_write(own_.get(), 1);
}

Task<> Doorbell::wait() {
  static_cast<void>(co_await Reactor::current().until_readable(epoll_.get()));
  std::array<epoll_event, 16> events{};
  epoll_wait(epoll_.get(), events.data(), events.size(), 0);
}

}  // namespace slade::vhost
