#include "ceph/watcher.h"

#include "core/base/log.h"
#include "core/io/periodic.h"

namespace slade::ceph {
namespace {

constexpr std::chrono::milliseconds time_between_probes{250};

}  // namespace

std::jthread watch(Session& session) {
  return std::jthread([&session](const std::stop_token& stop) {
    for (bool was_silent = false; rest(stop, time_between_probes);) {
      session.probe();
      const std::optional<std::string> trouble = session.delay();
      if (std::exchange(was_silent, trouble.has_value()) == trouble.has_value()) continue;
      trouble ? log::warning("I/O is waiting: {}", *trouble)
              : log::info("{} answers again", session.location().description());
    }
  });
}

}  // namespace slade::ceph
