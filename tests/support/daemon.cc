#include "tests/support/daemon.h"

#include <gtest/gtest.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/pool/run_note.h"

namespace slade::test {

Daemon::Daemon(Words settings) : settings_(std::move(settings)) {
  start();
}

Daemon::~Daemon() {
  if (!process_) return;
  if (testing::Test::HasFailure() || std::uncaught_exceptions() > 0) std::cerr << log();
  EXPECT_EQ(failure_of([this] { stop(); }), "");
}

Words Daemon::command(const Words& flags) const {
  Words words{program("sladed"), "--pool", pool(), "--set", "redo.directory=" + redo_directory()};
  words.insert(words.end(), flags.begin(), flags.end());
  if (has_config_) words.insert(words.end(), {"--config", path("slade.toml")});
  for (const std::string& setting : settings_) words.insert(words.end(), {"--set", setting});
  words.insert(words.begin(), wrapper_.begin(), wrapper_.end());
  return words;
}

void Daemon::set_config(std::string_view toml) {
  write_file(path("slade.toml"), toml);
  has_config_ = true;
}

void Daemon::start(const Words& flags) {
  process_ = std::make_unique<Process>(command(flags));
  wait_until("sladed serves", [this] {
    if (process_->has_ended())
      throw Error(EIO, "sladed did not start: {}", std::exchange(process_, {})->wait().err);
    return log().find("serving NBD") != std::string::npos;
  });
}

std::string Daemon::refusal(const Words& flags) const {
  Process process(command(flags));
  wait_until("sladed refuses", [&] {
    if (process.errors_so_far().find("serving NBD") != std::string::npos) throw Error(EIO, "sladed started");
    return process.has_ended();
  });
  const Outcome outcome = process.wait();
  if (outcome.status != 1) throw Error(EIO, "sladed gave status {}: {}", outcome.status, outcome.err);
  return outcome.err;
}

void Daemon::stop() {
  process_->signal(SIGTERM);
  const Outcome outcome = std::exchange(process_, {})->wait();
  if (outcome.status != 0) throw Error(EIO, "sladed stopped with status {}: {}", outcome.status, outcome.err);
}

void Daemon::crash() {
  kill();
  RunNote().write(pool());
  for (const auto& entry : std::filesystem::directory_iterator(redo_directory()))
    std::filesystem::remove(entry);
}

std::string Daemon::port_after(std::string_view prefix) const {
  const std::string text = log();
  return std::to_string(std::stoi(text.substr(text.find(prefix) + prefix.size())));
}

void Daemon::kill() {
  process_->signal(SIGKILL);
  const Outcome outcome = std::exchange(process_, {})->wait();
  if (outcome.status != 128 + SIGKILL) throw Error(EIO, "sladed had already ended: {}", outcome.err);
}

void Daemon::restart() {
  stop();
  start();
}

std::string Daemon::reload() const {
  const std::size_t before = log().size();
  process_->signal(SIGHUP);
  wait_until("sladed has reloaded", [&] { return log().find("reloaded", before) != std::string::npos; });
  return log().substr(before);
}

Outcome Daemon::try_ctl(const Words& arguments) const {
  Words words{program("sladectl"), "--pool", pool()};
  words.insert(words.end(), arguments.begin(), arguments.end());
  return run(words);
}

std::string Daemon::ctl(const Words& arguments) const {
  const Outcome outcome = try_ctl(arguments);
  if (outcome.status != 0) throw Error(EIO, "sladectl {} failed: {}", arguments.front(), outcome.err);
  return outcome.out;
}

std::string Daemon::volume(const std::string& name, const std::string& size) const {
  ctl({"volume", "create", name, size});
  return uri(name);
}

std::uint64_t Daemon::stat(const std::string& key, const std::string& volume) const {
  const nlohmann::json stats = nlohmann::json::parse(ctl({"stats", "--json"}));
  if (volume.empty()) return stats.at("pool").at(key);
  for (const nlohmann::json& each : stats.at("volumes")) {
    if (each.at("name") == volume) return each.at(key);
  }
  throw Error(ENOENT, "stats have no volume {}", volume);
}

std::string Daemon::uri(const std::string& volume) const {
  return fmt::format("nbd+unix:///{}?socket={}", volume, nbd_socket());
}

}  // namespace slade::test
