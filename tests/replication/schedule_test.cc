#include <gtest/gtest.h>

#include "replication/snapshot_schedule.h"
#include "tests/support/live_engine.h"
#include "tests/support/two_pools.h"

namespace slade::test {
namespace {

using namespace std::chrono_literals;

class ScheduledSnapshots : public testing::Test, protected LiveEngine {
 protected:
  ScheduledSnapshots() {
    // To half past midnight on a Monday, so that the real time cannot end a period.
    constexpr std::uint64_t week = std::chrono::seconds(std::chrono::weeks(1)).count();
    clock->skip(std::chrono::seconds(week - clock->seconds_since_1970() % week) + std::chrono::days(4) +
                30min);
    volume("v");
  }

  void keep(const std::string& rules) {
    catalog.change_policy(
        "v", [&](format::VolumePolicy& policy) { policy.keep = format::Retention::parse(rules); });
    schedule.tend();
  }
  void pass_hours(int count) {
    for (; count > 0; --count) {
      clock->skip(1h);
      schedule.tend();
    }
  }
  // Of each snapshot, in the order of the catalog.
  std::vector<std::int64_t> hours_old() {
    std::vector<std::int64_t> ages;
    for (const Catalog::Listing& each : catalog.history("v"))
      ages.push_back(std::llround(static_cast<double>(static_cast<std::int64_t>(clock->seconds_since_1970() -
                                                                                each.record.created_at)) /
                                  3600));
    return ages;
  }

  using Ages = std::vector<std::int64_t>;
  Catalog& catalog = pool.catalog();
  replication::SnapshotSchedule schedule{catalog, *clock};
};

TEST_F(ScheduledSnapshots, KeepTheLastOfEachPeriod) {
  keep("hourly=3,daily=3");
  EXPECT_EQ(hours_old(), Ages{0});
  pass_hours(3 * 24 + 5);
  EXPECT_EQ(hours_old(), (Ages{30, 6, 2, 1, 0}));
  keep("none");
  pass_hours(2);
  EXPECT_EQ(hours_old(), (Ages{32, 8, 4, 3, 2}));
}

TEST_F(ScheduledSnapshots, AreTakenOncePerShortestPeriod) {
  keep("weekly=2");
  pass_hours(7 * 24 - 1);
  EXPECT_EQ(hours_old().size(), 1);
  pass_hours(1);
  EXPECT_EQ(hours_old(), (Ages{168, 0}));
}

TEST_F(ScheduledSnapshots, NeverCostAPersonsOneInUseOrThatOfAReplica) {
  catalog.snapshot({"v"}, "auto-20200101T000000Z-1");
  keep("hourly=1");
  std::unique_ptr<Catalog::Attachment> reader =
      catalog.attach(catalog.history("v").back().record.name, "a reader");
  pass_hours(1);
  catalog.pin(catalog.history("v").back().volume->id(), {format::Pin::Role::replicated, "pool"});
  pass_hours(1);
  catalog.rename(catalog.history("v").back().record.name, "precious");
  pass_hours(3);
  EXPECT_EQ(hours_old(), (Ages{5, 5, 4, 3, 0}));
  reader.reset();
  catalog.pin(catalog.history("v").back().volume->id(), {format::Pin::Role::replicated, "pool"});
  pass_hours(1);
  EXPECT_EQ(hours_old(), (Ages{6, 4, 1, 0}));
}

TEST_F(ScheduledSnapshots, OfAnEarlierCloneOfTheSameTemplateAreLeftAlone) {
  volume("gold");
  catalog.snapshot({"gold"}, "1");
  for (int clone = 0; clone < 2; ++clone) {
    catalog.remove("v");
    catalog.clone("gold@1", "v");
    keep("hourly=1");
    pass_hours(1);
  }
  EXPECT_EQ(hours_old(), (std::vector<std::int64_t>{1, 0}));
}

TEST_F(ScheduledSnapshots, KeepTheirOrderAndNumberWhateverTheClockDoes) {
  keep("hourly=4");
  pass_hours(3);
  clock->skip(10'000h);
  schedule.tend();
  clock->skip(-10'100h);
  pass_hours(1);
  EXPECT_EQ(hours_old(), (Ages{-98, -99, -10'099, 0}));
  std::vector<VolumeId> ids = catalog.ids();
  EXPECT_TRUE(std::ranges::is_sorted(ids));
}

TEST(Retention, IsReadStrictly) {
  EXPECT_EQ(format::Retention::parse("monthly=12,hourly=24,daily=0").text(), "hourly=24,monthly=12");
  for (const char* text :
       {"", "hourly", "hourly=", "hourly=-1", "yearly=1", "daily=1,daily=2", "daily=1,", "daily=10001"})
    EXPECT_EQ(errno_of([&] { format::Retention::parse(text); }), EINVAL) << text;
}

TEST(TakenSnapshots, AreListedInTheOrderOfTakingAndScheduledByTheDaemon) {
  Daemon daemon;
  daemon.volume("v");
  for (const char* name : {"v@z", "v@a", "v@m"}) daemon.ctl({"volume", "snapshot", name});
  daemon.restart();
  EXPECT_EQ(names_in(daemon), (Words{"v", "v@z", "v@a", "v@m"}));
  const std::string list = daemon.ctl({"volume", "list"});
  EXPECT_LT(list.find("v@z"), list.find("v@a"));

  daemon.ctl({"volume", "set", "v", "--keep", "monthly=2"});
  daemon.restart();
  const std::string first = names_in(daemon).back();
  EXPECT_MENTIONS(first, "v@auto-");
  daemon.ctl({"volume", "delete", first});
  wait_until("another is taken", [&] { return daemon.stat("snapshot_count") >= 4; });
  EXPECT_EQ(daemon.try_ctl({"volume", "set", "v", "--keep", "often"}).status, 2);
}

}  // namespace
}  // namespace slade::test
