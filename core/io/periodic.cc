#include "core/io/periodic.h"

#include <condition_variable>

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {

Periodic::Periodic(const char* thread_name, std::chrono::milliseconds period, std::function<void()> work)
    : thread_([thread_name, period, work = std::move(work)](const std::stop_token& stop) {
        pthread_setname_np(pthread_self(), thread_name);
        std::mutex mutex;
        std::unique_lock lock(mutex);
        std::condition_variable_any never;
        while (!never.wait_for(lock, stop, period, [&] { return stop.stop_requested(); })) {
          try {
            work();
          } catch (const Error& error) {
            log::warning("{}", error.what());
          }
        }
      }) {}

}  // namespace slade
