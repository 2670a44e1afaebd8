#pragma once

#include <gtest/gtest.h>

#include <csignal>

#include "core/base/error.h"
#include "core/io/files.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {

class LocalCluster {
 public:
  LocalCluster() {
    wait_until("Ceph is up", [this] {
      if (script_.has_ended()) throw Error(EIO, "Ceph did not start: {}", read_file(path("start.log")));
      return std::filesystem::exists(path("ready"));
    });
  }
  ~LocalCluster() {
    script_.signal(SIGTERM);
    script_.wait();
  }

  [[nodiscard]] std::string path(const std::string& name) const { return scratch_ / ("cluster/" + name); }

  // `command` starts with "ceph" or "rados".
  std::string run_tool(Words command) const {
    command.insert(command.begin() + 1, {"-c", path("ceph.conf")});
    command.insert(command.begin(), {"timeout", "120"});
    const Outcome outcome = run(command);
    if (outcome.status != 0) throw Error(EIO, "{} failed: {}", command[2], outcome.err);
    return outcome.out;
  }

  // An OSD takes the highest of the three marks for the full one.
  void set_full_ratio(const std::string& ratio) const {
    for (const std::string mark : {"nearfull", "backfillfull", "full"})
      run_tool({"ceph", "osd", "set-" + mark + "-ratio", ratio});
  }

  // The pool takes writes when this returns.
  void make_pool(const std::string& name) const {
    run_tool({"ceph", "osd", "pool", "create", name, "1"});
    run_tool({"rados", "-p", name, "create", "first"});
  }

  void kill_osd() const {
    write_file(path("hold"), "");
    ASSERT_EQ(kill(std::stoi(read_file(path("osd.pid"))), SIGKILL), 0);
  }
  void start_osd() const { std::filesystem::remove(path("hold")); }

 private:
  ScratchDirectory scratch_;
  Process script_{{source_file("tests/ceph/local-ceph"), path("")}};
};

// Each test has a namespace of its own.
class Ceph : public testing::Test {
 protected:
  static void SetUpTestSuite() { cluster.emplace(); }
  static void TearDownTestSuite() { cluster.reset(); }

  [[nodiscard]] Words settings(const Words& more = {}) const {
    Words all{"ceph.conf=" + cluster->path("ceph.conf"), "ceph.pool=" + pool, "ceph.namespace=" + name_space};
    all.insert(all.end(), more.begin(), more.end());
    return all;
  }

  void take_over(Daemon& heir) const {
    heir.set_settings(settings());
    heir.start({"--take-over"});
  }

  std::string rados(Words command) const {
    command.insert(command.begin(), {"rados", "-p", pool, "-N", name_space});
    return cluster->run_tool(command);
  }

  void use_own_pool() { cluster->make_pool(pool = name_space); }

  static void wait_for_status(const Daemon& daemon, const std::string& part) {
    wait_until("status says: " + part,
               [&] { return daemon.try_ctl({"status"}).out.find(part) != std::string::npos; });
  }

  [[nodiscard]] std::size_t count_objects(const std::string& prefix) const {
    const std::string names = rados({"ls"});
    std::size_t count = 0;
    for (std::size_t at = 0; (at = names.find(prefix, at)) != std::string::npos; ++at) ++count;
    return count;
  }

  static void expect_sound(Daemon& daemon) {
    daemon.ctl({"scrub"});
    daemon.stop();
    daemon.ctl({"check"});
  }

  static inline std::optional<LocalCluster> cluster;
  std::string pool = "slade";
  const std::string name_space = testing::UnitTest::GetInstance()->current_test_info()->name();
};

}  // namespace slade::test
