#include <gtest/gtest.h>

#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/raw_client.h"

namespace slade::test {
namespace {

using namespace std::string_literals;
using nbd::Option;
using Reply = nbd::OptionReply;

std::string go(const std::string& name) {
  return counted(name) + "\0\0"s;
}

std::string contexts(const std::string& name, const std::string& query) {
  return counted(name) + "\0\0\0\1"s + counted(query);
}

class Handshake : public testing::Test {
 protected:
  Handshake() {
    daemon.volume("a", "1M");
    daemon.volume("b", "2M");
    client.greet();
  }

  Daemon daemon;
  RawClient client{daemon.nbd_socket()};
};

TEST_F(Handshake, NbdinfoSeesEveryVolumeAndFeature) {
  const Outcome info = run({"nbdinfo", "--list", daemon.uri("")});
  ASSERT_EQ(info.status, 0) << info.err;
  for (const char* line :
       {"export=\"a\"", "export=\"b\"", "export-size: 2097152", "base:allocation", "can_cache: true",
        "can_df: true", "can_fast_zero: true", "can_flush: true", "can_fua: true", "can_multi_conn: true",
        "can_trim: true", "can_zero: true", "is_read_only: false", "block_size_minimum: 1",
        "block_size_preferred: 4096", "block_size_maximum: 33554432"}) {
    EXPECT_MENTIONS(info.out, line);
  }
}

TEST_F(Handshake, ExportNamePadsUnlessTheClientOptsOut) {
  for (const auto& [flags, padding] : {std::pair{0U, 124U}, {1U, 124U}, {3U, 0U}}) {
    const RawClient old(daemon.nbd_socket());
    old.greet(flags);
    old.send_option(Option::export_name, "a");
    EXPECT_EQ(old.receive(10 + padding), "\0\0\0\0\0\x10\0\0\x0d\x6d"s + std::string(padding, '\0'));
    old.send(request(nbd::Command::flush, 9));
    EXPECT_EQ(old.receive_reply().cookie, 9);
  }
}

TEST_F(Handshake, AnUnknownExportNameEndsTheConnection) {
  client.send_option(Option::export_name, "c");
  EXPECT_TRUE(client.is_closed_by_server());
}

TEST_F(Handshake, AnUnknownExportIsNamedAsPlainText) {
  client.send_option(Option::go, go("c\n{}"));
  const RawClient::OptionAnswer answer = client.receive_answer();
  EXPECT_EQ(answer.type, Reply::unknown_export);
  EXPECT_EQ(answer.payload, "there is no volume named \"c\\x0a{}\"");
  EXPECT_EQ(client.ask(Option::go, go("a")), Reply::ack);
}

TEST_F(Handshake, RefusedOptionsLeaveTheConnectionUsable) {
  EXPECT_EQ(client.ask(Option{99}, "some payload"), Reply::unsupported);
  EXPECT_EQ(client.ask(Option{99}, std::string(100'000, 'x')), Reply::unsupported);
  EXPECT_EQ(client.ask(Option::go, std::string(100'000, 'x')), Reply::too_big);
  EXPECT_EQ(client.ask(Option::start_tls), Reply::policy);
  EXPECT_EQ(client.ask(Option::list, "x"), Reply::invalid);
  EXPECT_EQ(client.ask(Option::structured_reply, "x"), Reply::invalid);
  EXPECT_EQ(client.ask(Option::set_meta_context, contexts("a", "base:allocation")), Reply::invalid);
  EXPECT_EQ(client.ask(Option::info, go("a")), Reply::ack);
  EXPECT_EQ(client.ask(Option::abort), Reply::ack);
  EXPECT_TRUE(client.is_closed_by_server());
}

TEST_F(Handshake, EveryInnerLengthIsChecked) {
  ASSERT_EQ(client.ask(Option::structured_reply), Reply::ack);
  for (const auto& [option, whole] : {std::pair{Option::info, counted("a") + "\0\1\0\3"s},
                                      {Option::list_meta_context, contexts("a", "base:")},
                                      {Option::set_meta_context, contexts("a", "base:allocation")}}) {
    for (std::size_t length = 0; length < whole.size(); ++length) {
      EXPECT_EQ(client.ask(option, whole.substr(0, length)), Reply::invalid) << length;
    }
    EXPECT_EQ(client.ask(option, whole + "x"), Reply::invalid);
    EXPECT_EQ(client.ask(option, "\xff\xff\xff\xff" + whole), Reply::invalid);
    EXPECT_EQ(client.ask(option, whole), Reply::ack);
  }
}

TEST_F(Handshake, TheWildcardListsButDoesNotSelect) {
  ASSERT_EQ(client.ask(Option::structured_reply), Reply::ack);
  client.send_option(Option::set_meta_context, contexts("a", "base:"));
  EXPECT_EQ(client.receive_answer().type, Reply::ack);
  client.send_option(Option::list_meta_context, contexts("a", "base:"));
  EXPECT_EQ(client.receive_answer().payload, "\0\0\0\0base:allocation"s);
}

TEST_F(Handshake, AContextSetForAnotherExportDoesNotCount) {
  ASSERT_EQ(client.ask(Option::structured_reply), Reply::ack);
  ASSERT_EQ(client.ask(Option::set_meta_context, contexts("a", "base:allocation")), Reply::ack);
  ASSERT_EQ(client.ask(Option::go, go("b")), Reply::ack);
  client.send(request(nbd::Command::block_status, 1, 0, 4096));
  const std::string chunk = client.receive(24);
  EXPECT_EQ(chunk.substr(4, 4), "\0\1\x80\1"s) << "a final error chunk";
  EXPECT_EQ(chunk.back(), EINVAL);
}

TEST_F(Handshake, GarbageEndsOnlyItsOwnConnection) {
  const RawClient unknown_flags(daemon.nbd_socket());
  unknown_flags.greet(4);
  EXPECT_TRUE(unknown_flags.is_closed_by_server());
  client.send("GET / HTTP/1.1\r\n\r\n");
  EXPECT_TRUE(client.is_closed_by_server());
  EXPECT_EQ(Client(daemon.uri("a")).size(), mib);
}

TEST(Tcp, ServesOnLoopback) {
  const Daemon daemon({"nbd.listen=127.0.0.1:0"});
  daemon.volume("a");
  const std::string log = daemon.log();
  const std::size_t at = log.find("127.0.0.1:");
  Client client("nbd://" + log.substr(at, log.find('\n', at) - at) + "/a");
  client.write(0, blocks(1, 600));
  EXPECT_SAME_BYTES(client.read(0, 600 * block_bytes), blocks(1, 600));
}

TEST(Tcp, RefusesToListenOnEveryAddress) {
  Daemon daemon(Daemon::NotStarted{});
  daemon.set_settings({"nbd.listen=0.0.0.0:0"});
  EXPECT_MENTIONS(daemon.refusal(), "only loopback");
}

}  // namespace
}  // namespace slade::test
