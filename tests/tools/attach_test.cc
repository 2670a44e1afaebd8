#include <gtest/gtest.h>

#include <nlohmann/json.hpp>

#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/raw_client.h"
#include "tools/sladectl/attach/time_out.h"

namespace slade::test {
namespace {

using namespace std::chrono_literals;

TEST(DeviceTimeOut, OutlastsFullQueuesAtTheLimits) {
  EXPECT_EQ(ctl::time_out_for_limits({{"iops_limit", nullptr}, {"bandwidth_limit", 0}}, 4), 15s);
  EXPECT_EQ(ctl::time_out_for_limits({{"iops_limit", nullptr}, {"bandwidth_limit", mib}}, 4), 79s);
  EXPECT_EQ(ctl::time_out_for_limits({{"iops_limit", 2}, {"bandwidth_limit", nullptr}}, 2), 143s);
}

TEST(DeviceTimeOut, GrowsOnceForEachExpiryAndShrinksAgain) {
  ctl::TimeOutChooser chooser;
  ctl::TimeOutChooser::Time now(1h);
  chooser.note_expiry(now);
  chooser.note_expiry(now += 15s);
  EXPECT_EQ(chooser.choose(15s, now), 60s) << "the second was of a request that began before the first";
  for (int i = 0; i < 10; ++i) chooser.note_expiry(now += 15min);
  EXPECT_EQ(chooser.choose(15s, now), 15s + 12min);
  EXPECT_EQ(chooser.choose(15s, now += 30min), 15s + 6min);
  for (int i = 0; i < 3; ++i) EXPECT_GT(chooser.choose(15s, now += 30min), 15s);
  EXPECT_EQ(chooser.choose(15s, now + 30min), 15s);
}

TEST(HangUp, EndsOnlyTheConnectionsThatADeviceWouldHave) {
  const Daemon daemon;
  Client by_name(daemon.volume("vm"), Client::Replies::simple);
  const auto ask = [&](const char* command) {
    return ctl::ask_daemon(daemon.pool(), {{"command", command}, {"name", "vm"}});
  };
  const std::string by_id = ask("volume-info").at("export");
  Client like_qemu("nbd+unix:///%23" + by_id.substr(1) + "?socket=" + daemon.nbd_socket());
  const RawClient like_kernel(daemon.nbd_socket(), by_id);
  like_kernel.send(request(nbd::Command::flush, 1));
  EXPECT_EQ(like_kernel.receive_reply().error, 0);

  EXPECT_EQ(ask("volume-hang-up").at("connections"), 1);
  EXPECT_TRUE(like_kernel.is_closed_by_server());
  EXPECT_EQ(ask("volume-hang-up").at("connections"), 0);
  by_name.flush();
  like_qemu.flush();
}

}  // namespace
}  // namespace slade::test
