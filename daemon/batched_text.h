#pragma once

#include <functional>
#include <string>
#include <string_view>

namespace slade {

// Gathers small pieces of a long text into few large ones, so that it need never be in memory whole.
class BatchedText {
 public:
  explicit BatchedText(std::function<void(std::string_view)> send) : send_(std::move(send)) {}

  void add(std::string_view piece) {
    unsent_ += piece;
    if (unsent_.size() < batch_bytes) return;
    send_(unsent_);
    unsent_.clear();
  }
  // What has not been sent.
  std::string take_rest() { return std::move(unsent_); }

 private:
  static constexpr std::size_t batch_bytes = 32768;
  std::function<void(std::string_view)> send_;
  std::string unsent_;
};

}  // namespace slade
