#pragma once

#include <gtest/gtest.h>

#include <nlohmann/json.hpp>

#include "tests/support/client.h"
#include "tests/support/daemon.h"

namespace slade::test {

inline std::string contents_of(const Daemon& daemon, const std::string& name) {
  Client client(daemon.uri(name));
  std::string contents;
  while (contents.size() < client.size())
    contents +=
        client.read(contents.size(), std::min<std::uint64_t>(client.size() - contents.size(), 16 * mib));
  return contents;
}

// Of volumes and then of snapshots, as `stats` has them.
inline Words names_in(const Daemon& daemon) {
  const nlohmann::json stats = nlohmann::json::parse(daemon.ctl({"stats", "--json"}));
  Words names;
  for (const char* list : {"volumes", "snapshots"}) {
    for (const nlohmann::json& each : stats.at(list)) names.push_back(each.at("name"));
  }
  return names;
}

// Two running pools that do no background work of their own accord. The first has the volume "v".
class TwoPools : public testing::Test {
 protected:
  TwoPools() { source.volume("v", "32M"); }

  static void write(const Daemon& daemon, std::uint64_t block, const std::string& data,
                    const std::string& name = "v") {
    Client(daemon.uri(name)).write(block * block_bytes, data);
  }
  void snapshot(const std::string& name) const { source.ctl({"volume", "snapshot", name}); }
  nlohmann::json replicate(const std::string& name, Words more = {}) const {
    more.insert(more.begin(), {"replicate", name, target.pool(), "--json"});
    return nlohmann::json::parse(source.ctl(more));
  }
  void expect_equal(const std::string& name) const {
    EXPECT_SAME_BYTES(contents_of(source, name), contents_of(target, name)) << name;
  }
  // Gives the message of a command that must fail, and leave the target as it was.
  std::string refusal(const Daemon& daemon, const Words& command) const {
    const Words names = names_in(target);
    const std::string contents = names.empty() ? "" : contents_of(target, names.front());
    const Outcome outcome = daemon.try_ctl(command);
    EXPECT_EQ(outcome.status, 1);
    EXPECT_EQ(names_in(target), names);
    EXPECT_SAME_BYTES(names.empty() ? "" : contents_of(target, names.front()), contents);
    return outcome.err;
  }
  void expect_sound_target() {
    target.stop();
    target.ctl({"check"});
  }

  Daemon source{{"post.schedule=manual"}};
  Daemon target{{"post.schedule=manual"}};
};

}  // namespace slade::test
