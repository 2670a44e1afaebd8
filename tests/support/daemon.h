#pragma once

#include <memory>
#include <string>

#include "tests/support/basics.h"
#include "tests/support/process.h"

namespace slade::test {

// The real sladed, on a pool in a scratch directory. What is expected to work throws if it does not.
class Daemon {
 public:
  struct NotStarted {};

  // `settings` are "KEY=VALUE".
  explicit Daemon(Words settings = {});
  explicit Daemon(NotStarted /*tag*/) {}
  // Fails the test unless a running daemon stops cleanly.
  ~Daemon();

  void start(const Words& flags = {});
  // For a start that should be refused: gives the log, and throws unless the status is 1.
  [[nodiscard]] std::string refusal(const Words& flags = {}) const;
  void stop();
  [[nodiscard]] bool is_running() const { return static_cast<bool>(process_); }
  // Both send SIGKILL. A crash also takes the redo log, as a crash of the host would.
  void kill();
  void crash();
  void restart();
  void set_settings(Words settings) { settings_ = std::move(settings); }
  // Words that go before the program, such as those of prlimit.
  void set_wrapper(Words wrapper) { wrapper_ = std::move(wrapper); }
  void set_config(std::string_view toml);

  // Sends SIGHUP, and gives what it logs until it has reloaded or refused to.
  std::string reload() const;

  [[nodiscard]] Outcome try_ctl(const Words& arguments) const;
  // Gives the output.
  std::string ctl(const Words& arguments) const;
  // Creates a volume and gives its URI.
  std::string volume(const std::string& name, const std::string& size = "1G") const;
  // A number from `stats --json`: a key of the pool, or of the named volume.
  [[nodiscard]] std::uint64_t stat(const std::string& key, const std::string& volume = "") const;

  [[nodiscard]] std::string path(std::string_view name) const { return scratch_ / name; }
  [[nodiscard]] std::string pool() const { return path("pool"); }
  [[nodiscard]] std::string nbd_socket() const { return pool() + "/nbd.sock"; }
  [[nodiscard]] std::string redo_directory() const { return memory_ / ""; }
  // The port that the log gives after `prefix`.
  [[nodiscard]] std::string port_after(std::string_view prefix) const;
  [[nodiscard]] std::string uri(const std::string& volume) const;
  [[nodiscard]] std::string log() const { return process_->errors_so_far(); }
  [[nodiscard]] Process& process() const { return *process_; }

 private:
  [[nodiscard]] Words command(const Words& flags) const;

  ScratchDirectory scratch_;
  ScratchDirectory memory_{"/dev/shm"};
  Words settings_;
  Words wrapper_;
  bool has_config_ = false;
  std::unique_ptr<Process> process_;
};

}  // namespace slade::test
