#include <fmt/format.h>
#include <linux/virtio_blk.h>
#include <sys/stat.h>

#include <nlohmann/json.hpp>

#include "daemon/client_file.h"
#include "tests/vhost-frontend/guest_fixture.h"

namespace slade::test {
namespace {

std::string serial_of(VhostClient& guest) {
  EXPECT_EQ(guest.call({CallType::serial, 0, guest.data_area(), VIRTIO_BLK_ID_BYTES}), VIRTIO_BLK_S_OK);
  const char* const serial = &guest.memory()[guest.data_area()];
  return {serial, strnlen(serial, VIRTIO_BLK_ID_BYTES)};
}

nlohmann::json info_of(const Daemon& daemon, const std::string& name) {
  return nlohmann::json::parse(daemon.ctl({"volume", "info", name, "--json"}));
}

// A stopped VM with one disk. It takes commands on its standard input.
Words qemu_with(const nlohmann::json& arguments) {
  Words command{"qemu-system-x86_64",
                "-S",
                "-nodefaults",
                "-display",
                "none",
                "-monitor",
                "stdio",
                "-m",
                "64M",
                "-object",
                "memory-backend-memfd,id=ram,size=64M,share=on",
                "-machine",
                "memory-backend=ram"};
  for (const nlohmann::json& argument : arguments) command.push_back(argument);
  return command;
}

TEST(VhostSockets, FollowTheVolumeAndNotItsName) {
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  EXPECT_EQ(daemon.ctl({"vhost", "start", "a"}), socket + '\n');
  EXPECT_EQ(std::filesystem::status(socket).permissions(), std::filesystem::perms{0660});
  VhostClient(socket).write(0, blocks(1));
  const std::string serial = info_of(daemon, "a").at("vhost_serial");
  daemon.ctl({"volume", "snapshot", "a", "s"});
  daemon.ctl({"volume", "clone", "a@s", "copy"});
  EXPECT_EQ(info_of(daemon, "copy").at("vhost"), false);
  EXPECT_EQ(info_of(daemon, "copy").at("origin"), "a@s");
  daemon.ctl({"volume", "rename", "a", "b"});
  daemon.ctl({"volume", "rollback", "b@s"});
  EXPECT_NE(vhost_volume(daemon, "a"), socket);
  EXPECT_NE(info_of(daemon, "a").at("vhost_serial"), serial);
  daemon.crash();
  daemon.start();
  {
    VhostClient guest(socket);
    EXPECT_SAME_BYTES(guest.read(0, block_bytes), blocks(1));
    EXPECT_EQ(serial_of(guest), serial);
  }
  daemon.ctl({"vhost", "stop", "b"});
  EXPECT_FALSE(std::filesystem::exists(socket));
  daemon.restart();
  EXPECT_FALSE(std::filesystem::exists(socket));
  EXPECT_EQ(start_vhost(daemon, "b"), socket);
  daemon.ctl({"volume", "delete", "b"});
  EXPECT_FALSE(std::filesystem::exists(socket));
  EXPECT_MENTIONS(daemon.try_ctl({"vhost", "start", "b"}).err, "no volume");
}

TEST(VhostSockets, AGuestCountsAsAClientEvenWhileItIsAway) {
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  daemon.ctl({"volume", "snapshot", "a", "s"});
  VhostClient guest(socket);
  guest.write(0, blocks(1, 2));
  EXPECT_EQ(daemon.stat("connections", "a"), 1);
  EXPECT_EQ(daemon.stat("written_blocks", "a"), 2);
  EXPECT_MENTIONS(daemon.ctl({"volume", "info", "a"}), "over vhost-user");
  for (const bool is_away : {false, true}) {
    if (is_away) {
      daemon.kill();
      daemon.start();
    }
    EXPECT_EQ(info_of(daemon, "a").at("away_clients").size(), is_away ? 1 : 0);
    for (const Words& command : {Words{"volume", "delete", "a"}, Words{"volume", "rollback", "a@s"},
                                 Words{"volume", "resize", "a", "1M"},
                                 Words{"volume", "set", "a", "--read-only"}, Words{"vhost", "stop", "a"}}) {
      EXPECT_MENTIONS(daemon.try_ctl(command).err, is_away ? "may come back" : "cannot") << command[1];
    }
  }
  guest.connect(socket);
  guest.hang_up();
  daemon.ctl({"vhost", "stop", "a"});
  daemon.ctl({"volume", "delete", "a"});
}

TEST(VhostSockets, ServeOneWriterOrManyReaders) {
  const Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  VhostClient writer(socket);
  writer.write(0, blocks(1));
  EXPECT_EQ(errno_of([&] { const VhostClient second(socket); }), ECONNRESET);
  wait_until("the refusal", [&] { return daemon.log().find("only one may write") != std::string::npos; });

  daemon.ctl({"volume", "snapshot", "a", "s"});
  writer.write(0, blocks(2));
  VhostClient first(start_vhost(daemon, "a@s"));
  VhostClient second(start_vhost(daemon, "a@s"));
  const std::uint64_t read_only = vhost::mask_of({vhost::Feature::read_only});
  EXPECT_EQ(writer.offered_features() & read_only, 0);
  for (VhostClient* reader : {&first, &second}) {
    EXPECT_NE(reader->offered_features() & read_only, 0);
    EXPECT_EQ(errno_of([&] { reader->write(0, blocks(3)); }), EIO);
    EXPECT_EQ(reader->clear(CallType::discard, 0, block_bytes), VIRTIO_BLK_S_IOERR);
    EXPECT_SAME_BYTES(reader->read(0, block_bytes), blocks(1));
  }
}

TEST(VhostSockets, OneThatCannotBeMadeIsReportedAndTriedAgain) {
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  daemon.stop();
  write_file(socket, "in the way");
  daemon.start();
  EXPECT_MENTIONS(daemon.try_ctl({"status"}).out, "is not a socket");
  std::filesystem::remove(socket);
  wait_until("health", [&] { return daemon.try_ctl({"status"}).status == 0; });
  std::filesystem::remove(socket);
  EXPECT_EQ(VhostClient(start_vhost(daemon, "a")).size(), gib);
}

TEST(VhostSockets, GuestsLeaveTheDaemonItsOwnOpenFiles) {
  Daemon daemon(Daemon::NotStarted{});
  daemon.set_wrapper({"prlimit", "--nofile=1024"});
  daemon.set_settings({"nbd.max_connections=16"});
  daemon.start();
  const std::string socket = vhost_volume(daemon, "a");
  EXPECT_EQ(errno_of([&] { const VhostClient greedy(socket, {.queues = 256}); }), EINVAL);
  EXPECT_MENTIONS(daemon.log(), "raise LimitNOFILE=");
  VhostClient(socket, {.queues = 8}).write(0, blocks(1));
}

TEST(VhostQemu, TakesThePrintedOptionsAndRefusesToMigrate) {
  const Daemon daemon;
  vhost_volume(daemon, "a");
  const nlohmann::json arguments = info_of(daemon, "a").at("qemu_arguments");
  for (const auto& [protocol, can_migrate] : {std::pair{"nbd", true}, {"vhost-user", false}}) {
    Words command{"sh", "-c", R"(printf 'migrate "exec:cat >/dev/null"\nquit\n' | "$@")", "sh"};
    for (const std::string& word : qemu_with(arguments.at(protocol))) command.push_back(word);
    const Outcome outcome = run(command);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_EQ(outcome.out.find("Migration disabled") == std::string::npos, can_migrate) << outcome.out;
  }
}

TEST(VhostQemu, KeepsItsDiskFromOthersWhileItIsAwayAndGetsNoOtherOne) {
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  daemon.ctl({"volume", "snapshot", "a", "s"});
  Process qemu(qemu_with(info_of(daemon, "a").at("qemu_arguments").at("vhost-user")));
  wait_until("QEMU", [&] { return daemon.stat("connections", "a") == 1; });
  qemu.signal(SIGSTOP);
  daemon.restart();
  EXPECT_EQ(errno_of([&] { const VhostClient other(socket); }), ECONNRESET);
  daemon.ctl({"--force", "volume", "rollback", "a@s"});
  qemu.signal(SIGCONT);
  wait_until("the refusal", [&] { return daemon.log().find("restart the guest") != std::string::npos; });
  EXPECT_EQ(VhostClient(socket).size(), gib);
}

TEST(VhostQemu, DoesNotGetBackADiskThatAnotherGuestHasWritten) {
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  Process qemu(qemu_with(info_of(daemon, "a").at("qemu_arguments").at("vhost-user")));
  wait_until("QEMU", [&] { return daemon.stat("connections", "a") == 1; });
  qemu.signal(SIGSTOP);
  daemon.restart();
  daemon.ctl({"--force", "vhost", "stop", "a"});
  VhostClient(start_vhost(daemon, "a")).write(0, blocks(1));
  daemon.restart();
  qemu.signal(SIGCONT);
  wait_until("the refusal", [&] { return daemon.log().find("restart the guest") != std::string::npos; });
}

TEST(VhostSockets, AGuestThatCannotBeLetInAgainStaysAway) {
  Daemon daemon;
  const std::string socket = vhost_volume(daemon, "a");
  VhostClient guest(socket);
  daemon.restart();
  VhostClient again(socket);
  EXPECT_EQ(errno_of([&] { again.tell(vhost::Request{77}); }), EINVAL);
  again.hang_up();
  wait_until("its end", [&] { return daemon.stat("connections", "a") == 0; });
  daemon.stop();
  EXPECT_EQ(ClientFile(daemon.pool(), true).read().size(), 1);
}

}  // namespace
}  // namespace slade::test
