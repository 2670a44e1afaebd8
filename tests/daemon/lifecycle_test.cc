#include <gtest/gtest.h>

#include "core/io/files.h"
#include "tests/support/client.h"
#include "tests/support/daemon.h"
#include "tests/support/raw_client.h"

namespace slade::test {
namespace {

namespace fs = std::filesystem;

TEST(Lifecycle, ASecondDaemonIsRefusedAndTheFirstGoesOn) {
  const Daemon daemon;
  EXPECT_MENTIONS(daemon.refusal(), "another sladed is already running");
  EXPECT_EQ(Client(daemon.volume("a")).size(), gib);
}

TEST(Lifecycle, SocketsAreClosedToOthers) {
  const Daemon daemon;
  for (const char* name : {"/control.sock", "/nbd.sock"}) {
    EXPECT_EQ(fs::status(daemon.pool() + name).permissions(), static_cast<fs::perms>(0660)) << name;
  }
}

TEST(Lifecycle, AStopCommitsAnsweredWritesAndWaitsForNoClient) {
  Daemon daemon;
  Client writer(daemon.volume("a"));
  writer.write(0, blocks(1, 1000));
  const RawClient silent(daemon.nbd_socket());
  const RawClient silent_controller(daemon.pool() + "/control.sock");
  const RawClient deaf(daemon.nbd_socket(), "a");
  for (std::uint64_t i = 0; i < 40; ++i) deaf.send(request(nbd::Command::read, i, 0, 2 * mib));
  EXPECT_EQ(deaf.receive_reply().error, 0);
  writer.write(1000 * block_bytes, blocks(1001));
  daemon.stop();
  EXPECT_FALSE(fs::exists(daemon.nbd_socket()));
  daemon.start();
  EXPECT_SAME_BYTES(Client(daemon.uri("a")).read(0, 1001 * block_bytes), blocks(1, 1001));
}

TEST(Lifecycle, ADirectoryWithOtherFilesDoesNotBecomeAPool) {
  Daemon daemon(Daemon::NotStarted{});
  fs::create_directory(daemon.pool());
  write_file(daemon.pool() + "/thesis.tex", "precious");
  EXPECT_MENTIONS(daemon.refusal(), "is not empty (it holds thesis.tex)");
}

TEST(Lifecycle, APoolThatHasLostItsMetadataOrIdentityIsNotMadeAnew) {
  for (const char* lost : {"/metadata", "/identity"}) {
    Daemon daemon({"capacity=8M"});
    Client(daemon.volume("a")).write(0, blocks(1));
    daemon.stop();
    const std::string before = read_file(daemon.pool() + "/data.img");
    fs::remove_all(daemon.pool() + lost);
    EXPECT_MENTIONS(daemon.refusal(), lost + 1);
    EXPECT_SAME_BYTES(read_file(daemon.pool() + "/data.img"), before);
  }
}

TEST(Lifecycle, ACreationThatWasCutShortStartsAgain) {
  Daemon daemon;
  daemon.stop();
  fs::rename(daemon.pool() + "/identity", daemon.pool() + "/identity.new");
  daemon.start();
  EXPECT_EQ(Client(daemon.volume("a")).size(), gib);
}

TEST(Lifecycle, APoolOfAnotherVersionIsRefusedWithoutWritingAByte) {
  Daemon daemon({"capacity=8M"});
  daemon.stop();
  write_file(daemon.pool() + "/identity", "slade-pool\nversion 99\nsomething new\n");
  const Words listing{"find", daemon.pool(), "-printf", "%p %s %T@ %C@\n"};
  const std::string before = run(listing).out;
  EXPECT_MENTIONS(daemon.refusal(), "format version 99");
  EXPECT_EQ(run(listing).out, before);
}

TEST(ControlSocket, AnswersBadMessagesAndGoesOn) {
  const Daemon daemon;
  const RawClient client(daemon.pool() + "/control.sock");
  const auto answer_to = [&](const std::string& line) {
    client.send(line + '\n');
    std::string answer;
    for (std::string next = client.receive(1); next != "\n" && !next.empty(); next = client.receive(1))
      answer += next;
    return answer;
  };
  EXPECT_MENTIONS(answer_to("not json \xff"), "must be a JSON object");
  EXPECT_MENTIONS(answer_to(std::string(5000, '[')), "may nest");
  EXPECT_MENTIONS(answer_to(R"({"command": "dance"})"), "EOPNOTSUPP");
  EXPECT_MENTIONS(answer_to(R"({"command": "volume-create", "name": "a", "size_bytes": -512})"),
                  "size_bytes");
  EXPECT_EQ(answer_to(R"({"command": "volume-create", "name": "a", "size_bytes": 512})"), R"({"result":{}})");
  EXPECT_MENTIONS(answer_to(std::string(70'000, ' ')), "EMSGSIZE");
  EXPECT_EQ(daemon.stat("size_bytes", "a"), 512);
}

}  // namespace
}  // namespace slade::test
