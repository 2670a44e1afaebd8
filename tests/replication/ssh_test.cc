#include <arpa/inet.h>
#include <pwd.h>
#include <sys/socket.h>

#include <csignal>

#include "core/io/files.h"
#include "tests/support/two_pools.h"
#include "tools/sladectl/replica/destination.h"

namespace slade::test {
namespace {

std::string find_free_port() {
  const FileDescriptor probe(socket(AF_INET, SOCK_STREAM, 0));
  sockaddr_in address{AF_INET, 0, {htonl(INADDR_LOOPBACK)}};
  socklen_t length = sizeof address;
  EXPECT_EQ(bind(probe.get(), reinterpret_cast<sockaddr*>(&address), length), 0);
  getsockname(probe.get(), reinterpret_cast<sockaddr*>(&address), &length);
  return std::to_string(ntohs(address.sin_port));
}

// A real sshd on loopback, with a key that may do anything and one that is confined to receiving.
class ReplicationOverSsh : public TwoPools {
 protected:
  ReplicationOverSsh() {
    for (const char* key : {"host", "free", "confined"})
      EXPECT_EQ(run({"ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", keys / key}).status, 0);
    write_file(keys / "authorized", read_file(keys / "free.pub") + "restrict,command=\"sladectl --pool " +
                                        target.pool() + " serve --receive-only\" " +
                                        read_file(keys / "confined.pub"));
    write_file(keys / "known", "[127.0.0.1]:" + port + " " + read_file(keys / "host.pub"));
    write_file(
        keys / "config",
        fmt::format(
            "ListenAddress 127.0.0.1:{}\nHostKey {}\nAuthorizedKeysFile {}\nStrictModes no\nPidFile none\n"
            "PasswordAuthentication no\nKbdInteractiveAuthentication no\nSetEnv PATH={}:/usr/bin:/bin\n",
            port, keys / "host", keys / "authorized",
            std::filesystem::path(program("sladectl")).parent_path().string()));
    if (geteuid() == 0) std::filesystem::create_directories("/run/sshd");
    sshd.emplace(Words{"/usr/sbin/sshd", "-D", "-e", "-f", keys / "config"});
    wait_until("sshd listens",
               [&] { return sshd->errors_so_far().find("Server listening") != std::string::npos; });
  }

  [[nodiscard]] std::string shell(const std::string& key = "free") const {
    return fmt::format(
        "ssh -F none -p {} -i '{}' -o BatchMode=yes -o IdentitiesOnly=yes -o UserKnownHostsFile={}", port,
        keys / key, keys / "known");
  }
  static std::string remote(const std::string& directory) {
    return fmt::format("{}@127.0.0.1:{}", getpwuid(geteuid())->pw_name, directory);
  }
  [[nodiscard]] Words command(const std::string& key = "free") const {
    return {"replicate", "v", remote(target.pool()), "--rsh", shell(key), "--json"};
  }

  // Interrupts a replication once a part has arrived, and runs it again.
  void expect_to_resume_after(const std::function<void(Process& sender)>& interrupt) {
    constexpr std::uint64_t count = 6000;
    write(source, 0, blocks(1, count));
    Words words{program("sladectl"), "--pool", source.pool()};
    std::ranges::copy(command(), std::back_inserter(words));
    words.insert(words.end(), {"--rate", "4M"});
    Process sender(words);
    std::uint64_t arrived = 0;
    wait_until("a part has arrived", [&] { return (arrived = target.stat("stored_blocks")) >= 1500; });
    interrupt(sender);
    EXPECT_NE(sender.wait().status, 0);
    EXPECT_EQ(names_in(target), Words{"v~partial"});

    write(source, 7000, blocks(9000));
    const nlohmann::json result = nlohmann::json::parse(source.ctl(command()));
    EXPECT_EQ(result.at("resumed"), true);
    EXPECT_LE(result.at("new_bytes"), (count + 1 - arrived) * block_bytes);
    EXPECT_LT(result.at("changed_bytes"), (count - 1000) * block_bytes);
    expect_equal("v");
    EXPECT_EQ(names_in(target), names_in(source));
    expect_sound_target();
  }

  const ScratchDirectory keys;
  const std::string port = find_free_port();
  std::optional<Process> sshd;
};

TEST_F(ReplicationOverSsh, ResumesAfterTheSenderIsKilled) {
  expect_to_resume_after([](Process& sender) { sender.signal(SIGKILL); });
}

TEST_F(ReplicationOverSsh, ResumesAfterTheReceiverIsKilled) {
  expect_to_resume_after([&](Process& /*sender*/) {
    EXPECT_EQ(run({"pkill", "-KILL", "-f", "^sladectl --pool " + target.pool() + " serve$"}).status, 0);
  });
}

TEST_F(ReplicationOverSsh, ResumesAfterTheSourcesDaemonIsKilled) {
  expect_to_resume_after([&](Process& /*sender*/) {
    source.kill();
    source.start();
  });
}

TEST_F(ReplicationOverSsh, ResumesAfterTheTargetsDaemonIsKilled) {
  expect_to_resume_after([&](Process& /*sender*/) {
    target.kill();
    target.start();
  });
}

TEST_F(ReplicationOverSsh, ResumesAfterBothDaemonsStop) {
  expect_to_resume_after([&](Process& /*sender*/) {
    source.restart();
    target.restart();
  });
}

TEST_F(ReplicationOverSsh, AConfinedKeyCanOnlyReplicateIntoItsPool) {
  write(source, 0, blocks(1, 100));
  source.ctl(command("confined"));
  expect_equal("v");
  EXPECT_MENTIONS(
      source.try_ctl({"scrub", "--heal-from", remote(target.pool()), "--rsh", shell("confined")}).err,
      "not read from");
  EXPECT_MENTIONS(source.try_ctl({"replicate", "v", remote(keys / "other"), "--rsh", shell("confined")}).err,
                  "may only use the pool in");
  EXPECT_MENTIONS(source.ctl({"scrub", "--heal-from", remote(target.pool()), "--rsh", shell()}),
                  "Healed 0 blocks");
}

TEST_F(ReplicationOverSsh, ADirectorysNameStaysText) {
  const std::string odd = keys / "it's a $(pool); `of` \"mine\" *";
  std::filesystem::create_directory_symlink(target.pool(), odd);
  write(source, 0, blocks(1, 10));
  source.ctl({"replicate", "v", remote(odd), "--rsh", shell()});
  expect_equal("v");
}

TEST(Destinations, AreReadAsRsyncReadsThem) {
  using ctl::Destination;
  EXPECT_TRUE(Destination::parse("./a:b").is_local());
  EXPECT_EQ(Destination::parse("me@[::1]:~/a b").command("ssh -o 'A b' c\\ d"),
            (Words{"ssh", "-o", "A b", "c d", "me@::1", "sladectl", "--pool", "'./a b'", "serve"}));
  for (const char* text :
       {"", "-oProxyCommand=x:/pool", "me@-x:/pool", "host:", ":/pool", "a b:/pool", "ssh://host/pool"})
    EXPECT_EQ(errno_of([&] { Destination::parse(text); }), EINVAL) << text;
}

}  // namespace
}  // namespace slade::test
