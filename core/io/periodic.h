#pragma once

#include <chrono>
#include <functional>
#include <thread>

namespace slade {

// A thread that rests for a period, does some work, and so on until this object goes. An Error is logged.
class Periodic {
 public:
  Periodic(const char* thread_name, std::chrono::milliseconds period, std::function<void()> work);

 private:
  std::jthread thread_;
};

// Waits for `time`, or until a stop is requested. False after a stop.
bool rest(const std::stop_token& stop, std::chrono::milliseconds time);

}  // namespace slade
