#pragma once

#include <chrono>
#include <string>

#include "core/base/error.h"

namespace slade::ctl {

// Waits until the descriptor is ready for one of poll()'s `events`. False if a patience other than 0 runs
// out.
bool await_descriptor(int descriptor, short events, std::chrono::seconds patience);

// Exact amounts from a file or a pipe, which it does not own.
class ByteInput {
 public:
  ByteInput(int descriptor, std::string label) : descriptor_(descriptor), label_(std::move(label)) {}

  [[nodiscard]] const std::string& label() const { return label_; }
  [[nodiscard]] std::uint64_t position() const { return position_; }
  // After this long without a byte, it throws ETIMEDOUT. 0 is for ever.
  void set_patience(std::chrono::seconds patience) { patience_ = patience; }

  // Throws Cause::hang_up if it ends before.
  std::string read(std::size_t count);
  // Up to and with the first newline, but at most `most` bytes.
  std::string read_line(std::size_t most);
  bool is_at_end();
  // Whether reading would not have to wait.
  [[nodiscard]] bool is_ready() const;

  [[nodiscard]] Error damage(std::string_view what) const;

 private:
  std::size_t read_some(char* into, std::size_t most) const;

  const int descriptor_;
  const std::string label_;
  std::chrono::seconds patience_{};
  std::string buffer_;
  std::size_t taken_ = 0;  // of those
  std::uint64_t position_ = 0;
};

}  // namespace slade::ctl
