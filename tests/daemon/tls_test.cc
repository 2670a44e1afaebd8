#include <gtest/gtest.h>

#include <csignal>

#include "core/io/files.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/raw_client.h"

namespace slade::test {
namespace {

constexpr std::string_view access_rules = R"(
[[access]]
identity = "alice"
volumes = ["alice-*"]
[[access]]
identity = "alice"
volumes = "gold@v1"
[[access]]
identity = "bob"
domains = ["bob"]
[[access]]
identity = "bob"
volumes = ["gold"]
read_only = true
)";

class Tls : public testing::Test {
 protected:
  void SetUp() override {
    write_file(daemon.path("keys.psk"),
               "# Tenants\r\nalice:" + std::string(64, 'a') + "\nbob:" + std::string(64, 'b') + "\n");
  }

  void start(const std::string& files = "psk_file = 'keys.psk'") {
    daemon.set_config("nbd.listen = '127.0.0.1:0'\n[tls]\n" + files + std::string(access_rules));
    daemon.start();
    port = daemon.port_after("127.0.0.1:");
    for (const char* name : {"alice-web", "gold"}) daemon.volume(name, "16M");
    daemon.ctl({"volume", "create", "db", "16M", "--domain", "bob"});
    for (const char* name : {"v1", "v2"}) daemon.ctl({"volume", "snapshot", "gold", name});
  }

  [[nodiscard]] std::string with_key(const std::string& identity, const std::string& volume,
                                     const char* keys = "keys.psk") const {
    return "nbds://" + identity + "@127.0.0.1:" + port + "/" + volume + "?tls-psk-file=" + daemon.path(keys);
  }
  [[nodiscard]] std::string with_certificate(const std::string& directory, const std::string& volume) const {
    return "nbds://127.0.0.1:" + port + "/" + volume + "?tls-certificates=" + daemon.path(directory);
  }
  [[nodiscard]] static bool opens(const std::string& uri) {
    return run({"nbdinfo", "--size", uri}).status == 0;
  }

  // Makes DIRECTORY/ROLE-cert.pem and its key. An authority signs itself.
  void make_certificate(const std::string& directory, const std::string& role, const std::string& name,
                        const std::string& authority = "") const {
    std::filesystem::create_directories(daemon.path(directory));
    const std::string stem = daemon.path(directory) + "/" + role;
    Words command{"openssl",
                  "req",
                  "-x509",
                  "-newkey",
                  "ec",
                  "-pkeyopt",
                  "ec_paramgen_curve:P-256",
                  "-nodes",
                  "-subj",
                  "/CN=" + name,
                  "-keyout",
                  stem + "-key.pem",
                  "-out",
                  stem + "-cert.pem"};
    if (!authority.empty()) {
      command.insert(command.end(), {"-CA", daemon.path(authority) + "/ca-cert.pem", "-CAkey",
                                     daemon.path(authority) + "/ca-key.pem", "-addext",
                                     "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"});
      std::filesystem::copy(daemon.path("ca/ca-cert.pem"), daemon.path(directory));
    }
    const Outcome outcome = run(command);
    ASSERT_EQ(outcome.status, 0) << outcome.err;
  }

  void expect_round_trip(const std::string& uri, const std::string& qemu_credentials) const {
    const std::string data = blocks(1, 3000) + std::string(1096 * block_bytes, '\0');
    write_file(daemon.path("in.img"), data);
    const Outcome copied = run({"nbdcopy", daemon.path("in.img"), uri});
    ASSERT_EQ(copied.status, 0) << copied.err;
    EXPECT_SAME_BYTES(run({"nbdcopy", uri, "-"}).out, data);
    const Outcome converted = run(
        {"qemu-img", "convert", "--object", qemu_credentials + ",id=tls,endpoint=client", "--image-opts",
         "driver=nbd,tls-creds=tls,export=alice-web,host=127.0.0.1,port=" + port, daemon.path("out.img")});
    ASSERT_EQ(converted.status, 0) << converted.err;
    EXPECT_SAME_BYTES(read_file(daemon.path("out.img")), data);
  }

  Daemon daemon{Daemon::NotStarted{}};
  std::string port;
};

TEST_F(Tls, PreSharedKeysWorkWithOutsideClients) {
  start();
  expect_round_trip(with_key("alice", "alice-web"), "tls-creds-psk,username=alice,dir=" + daemon.path(""));
  expect_round_trip(with_key("alice", "alice-web"),
                    "tls-creds-psk,username=alice,priority=NORMAL:-VERS-TLS1.3,dir=" + daemon.path(""));
  EXPECT_EQ(daemon.log().find("dropped"), std::string::npos);
}

TEST_F(Tls, AWrongKeyOrAnotherTenantsGetsNothing) {
  start();
  write_file(daemon.path("wrong.psk"),
             "alice:" + std::string(64, 'b') + "\neve:" + std::string(64, 'e') + "\n");
  EXPECT_TRUE(opens(with_key("bob", "db")));
  EXPECT_FALSE(opens(with_key("alice", "alice-web", "wrong.psk")));
  EXPECT_FALSE(opens(with_key("eve", "alice-web", "wrong.psk")));
  EXPECT_FALSE(opens(with_key("bob", "alice-web")));
  EXPECT_FALSE(opens(with_key("alice", "gold@v2")));
  const std::string identity = read_file(daemon.pool() + "/identity");
  const std::string by_id = "%23" + identity.substr(identity.size() - 33, 32) + ":1";
  EXPECT_TRUE(opens(daemon.uri(by_id)));
  EXPECT_FALSE(opens(with_key("bob", by_id)));
  EXPECT_FALSE(opens("nbd://127.0.0.1:" + port + "/gold"));
  EXPECT_NE(run({"nbdinfo", "--list", "nbd://127.0.0.1:" + port}).status, 0);
  EXPECT_MENTIONS(daemon.log(), "was not accepted");
}

TEST_F(Tls, ListsAndChangedBlocksShowOnlyWhatIsGranted) {
  start();
  const auto ask = [](const std::string& uri, const char* query) {
    return run({"sh", "-c", R"(nbdinfo --list --json "$0" | jq -c "$1")", uri, query}).out;
  };
  const char* names = R"([.exports[] | [."export-name", .is_read_only]])";
  EXPECT_EQ(ask(with_key("alice", ""), names), "[[\"alice-web\",false],[\"gold@v1\",true]]\n");
  EXPECT_EQ(ask(with_key("bob", ""), names), "[[\"db\",false],[\"gold\",true]]\n");
  EXPECT_EQ(ask(with_key("bob", ""), "[.exports[].contexts[]] | unique"), "[\"base:allocation\"]\n");
  Client reader(with_key("bob", "gold"));
  EXPECT_EQ(errno_of([&] { reader.write(0, "x"); }), EPERM);
  EXPECT_EQ(errno_of([&] { reader.trim(0, mib); }), EPERM);
}

TEST_F(Tls, AReaderLeavesTheNewsOfLostWritesToTheGuest) {
  start();
  Client guest(daemon.uri("gold"));
  guest.write(0, blocks(1));
  daemon.kill();
  for (const auto& redo_log : std::filesystem::directory_iterator(daemon.redo_directory()))
    std::filesystem::remove(redo_log);
  daemon.start();
  port = daemon.port_after("127.0.0.1:");
  EXPECT_EQ(errno_of([&] { Client(with_key("bob", "gold")).flush(); }), 0);
  EXPECT_EQ(errno_of([&] { Client(daemon.uri("gold")).flush(); }), EIO);
}

TEST_F(Tls, CertificatesProveTheirCommonName) {
  make_certificate("ca", "ca", "authority");
  make_certificate("rogue", "ca", "authority");
  make_certificate("server", "server", "server", "ca");
  make_certificate("alice", "client", "alice", "ca");
  make_certificate("forged", "client", "alice", "rogue");
  start(
      "psk_file = 'keys.psk'\ncertificate = 'server/server-cert.pem'\nkey = "
      "'server/server-key.pem'\nclient_ca = 'ca/ca-cert.pem'");
  expect_round_trip(with_certificate("alice", "alice-web"), "tls-creds-x509,dir=" + daemon.path("alice"));
  EXPECT_FALSE(opens(with_certificate("alice", "db")));
  EXPECT_FALSE(opens(with_certificate("forged", "alice-web")));
  EXPECT_FALSE(opens(with_certificate("ca", "alice-web")));
  EXPECT_TRUE(opens(with_key("bob", "db")));

  daemon.stop();
  daemon.set_settings({"tls.key=" + daemon.path("alice/client-key.pem")});
  EXPECT_MENTIONS(daemon.refusal(), "client-key.pem as the certificate's key");
}

TEST_F(Tls, OptionsSentInTheClearBehindStartTlsAreNeverAnswered) {
  start();
  const RawClient client(daemon.nbd_socket());
  client.greet();
  using namespace std::string_literals;
  client.send("IHAVEOPT\0\0\0\5\0\0\0\0IHAVEOPT\0\0\0\3\0\0\0\0"s);
  EXPECT_EQ(client.receive_answer().type, nbd::OptionReply::ack);
  EXPECT_EQ(client.receive(mib).find("gold"), std::string::npos);
}

TEST_F(Tls, AHangUpSignalReloadsKeysUnlessTheyAreBad) {
  start();
  std::filesystem::copy(daemon.path("keys.psk"), daemon.path("old.psk"));
  const auto reload = [&](const std::string& keys, const char* outcome) {
    write_file(daemon.path("keys.psk"), keys);
    daemon.process().signal(SIGHUP);
    wait_until("it has reloaded", [&] { return daemon.log().find(outcome) != std::string::npos; });
  };
  reload("alice:secret\n", "keys.psk, line 1: write IDENTITY:KEY");
  EXPECT_EQ(daemon.log().find("secret"), std::string::npos);
  EXPECT_TRUE(opens(with_key("alice", "alice-web", "old.psk")));
  reload("alice:" + std::string(32, 'c'), "reloaded the TLS files");
  EXPECT_FALSE(opens(with_key("alice", "alice-web", "old.psk")));
  EXPECT_TRUE(opens(with_key("alice", "alice-web")));
}

}  // namespace
}  // namespace slade::test
