#include "core/io/periodic.h"

#include <condition_variable>

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {

Periodic::Periodic(const char* thread_name, std::chrono::milliseconds period, std::function<void()> work)
    : thread_([thread_name, period, work = std::move(work)](const std::stop_token& stop) {
        pthread_setname_np(pthread_self(), thread_name);
        while (rest(stop, period)) {
          try {
            work();
          } catch (const Error& error) {
            log::warning("{}", error.what());
          }
        }
      }) {}

bool rest(const std::stop_token& stop, std::chrono::milliseconds time) {
  std::mutex unshared;
  std::unique_lock lock(unshared);
  std::condition_variable_any().wait_for(lock, stop, time, [] { return false; });
  return !stop.stop_requested();
}

}  // namespace slade
