#include <gtest/gtest.h>
#include <openssl/ssl.h>
#include <sys/socket.h>

#include "core/base/bytes.h"
#include "core/io/listener.h"
#include "nbd-frontend/client_authorities.h"
#include "tests/daemon/tls_fixture.h"
#include "tests/support/client.h"

namespace slade::test {
namespace {

namespace fs = std::filesystem;

// A root "ca", two intermediates below it, and a client of alice's under each.
class TlsChains : public Tls {
 protected:
  TlsChains() {
    make_certificate("ca", "ca", "root");
    make_certificate("server", "server", "server", "ca");
    for (const std::string name : {"left", "right"}) {
      fs::create_directory(daemon.path(name));
      shell(R"(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=$1" \
               -keyout "$1/ca-key.pem" -out "$1/ca-cert.pem" -CA ca/ca-cert.pem -CAkey ca/ca-key.pem)",
            {name});
      make_certificate("under-" + name, "client", "alice", name);
      shell(R"(cat "$1/ca-cert.pem" >>"under-$1/client-cert.pem")", {name});
    }
  }

  void shell(const std::string& script, const Words& arguments = {}) const {
    Words command{"sh", "-ec", "cd \"$0\"\n" + script, daemon.path("")};
    command.insert(command.end(), arguments.begin(), arguments.end());
    const Outcome outcome = run(command);
    ASSERT_EQ(outcome.status, 0) << outcome.err;
  }

  // Writes the list of `authority` to lists.pem, or adds it there.
  void revoke(const std::string& authority, const std::string& certificate,
              const std::string& options = "-crldays 30") const {
    shell(R"(printf '[ca]\ndefault_ca=c\n[c]\ndatabase=index\ndefault_md=sha256\n' >ca.cnf; : >index
             sign="openssl ca -config ca.cnf -cert $1/ca-cert.pem -keyfile $1/ca-key.pem"
             [ -z "$2" ] || $sign -revoke "$2"
             $sign -gencrl $3 >>lists.pem)",
          {authority, certificate, options});
  }

  static std::string files(const std::string& authorities, bool has_lists = true) {
    return "certificate = 'server/server-cert.pem'\nkey = 'server/server-key.pem'\nclient_ca = '" +
           authorities + "'" + (has_lists ? "\ncrl = 'lists.pem'" : "");
  }

  [[nodiscard]] bool admits(const std::string& client) const {
    return opens(with_certificate(client, "alice-web"));
  }
};

TEST_F(TlsChains, ARevokedIntermediateAdmitsNobodyWhicheverAuthoritiesAreListed) {
  revoke("ca", "");
  start(files("ca/ca-cert.pem"));
  Client connected(with_certificate("under-left", "alice-web"));
  fs::remove(daemon.path("lists.pem"));
  revoke("ca", "left/ca-cert.pem");
  for (const char* name : {"left", "right"}) revoke(name, "");
  shell("cat left/ca-cert.pem right/ca-cert.pem >both.pem; cat both.pem ca/ca-cert.pem >all.pem");
  for (const char* authorities : {"ca/ca-cert.pem", "all.pem", "both.pem"}) {
    configure(files(authorities));
    EXPECT_MENTIONS(daemon.reload(), "reloaded the TLS files");
    EXPECT_FALSE(admits("under-left")) << authorities;
    EXPECT_TRUE(admits("under-right")) << authorities;
  }
  EXPECT_NE(failure_of([&] { connected.read(0, 1); }), "");
}

TEST_F(TlsChains, AnIntermediateAloneAdmitsItsOwnClientsUntilItRevokesThem) {
  start(files("left/ca-cert.pem", false));
  EXPECT_TRUE(admits("under-left"));
  EXPECT_FALSE(admits("under-right"));
  revoke("left", "under-left/client-cert.pem");
  configure(files("left/ca-cert.pem"));
  EXPECT_MENTIONS(daemon.reload(), "reloaded the TLS files");
  EXPECT_FALSE(admits("under-left"));
}

TEST_F(TlsChains, AListThatLocksEverybodyOutIsNamedAndOneThatSoonWillIsWarnedOf) {
  revoke("ca", "", "-crldays 2");
  start(files("ca/ca-cert.pem"));
  EXPECT_MENTIONS(daemon.ctl({"status"}), "WARNING: the revocation list of /CN=root");
  make_certificate("impostor", "ca", "root");
  for (const auto& [authority, options, complaint] :
       {std::tuple{"impostor", "-crldays 30", "is not signed by an authority in"},
        {"ca", "-crl_lastupdate 20200101000000Z -crl_nextupdate 20200201000000Z", "expired on 2020-02-01"},
        {"ca", "-crl_lastupdate 20990101000000Z -crl_nextupdate 20990201000000Z", "is not valid yet"}}) {
    fs::remove(daemon.path("lists.pem"));
    revoke(authority, "", options);
    EXPECT_MENTIONS(daemon.reload(), "nothing was reloaded");
    EXPECT_MENTIONS(daemon.try_ctl({"status"}).out, "WARNING: the last reload was refused");
    EXPECT_MENTIONS(daemon.refusal({"--check-config"}), complaint);
    daemon.restart();
    const Outcome status = daemon.try_ctl({"status"});
    EXPECT_EQ(status.status, 1);
    EXPECT_MENTIONS(status.out, complaint);
    EXPECT_MENTIONS(daemon.reload(), "reloaded the TLS files");
  }
}

TEST_F(TlsChains, AListOfAnIntermediateThatOnlyClientsShowStillWorks) {
  revoke("left", "");
  start(files("ca/ca-cert.pem"));
  EXPECT_TRUE(admits("under-left"));
  EXPECT_FALSE(admits("under-right"));
  daemon.ctl({"status"});
  EXPECT_MENTIONS(daemon.reload(), "reloaded the TLS files");
}

TEST_F(TlsChains, ImportAndExportVerifyTheServerOnEveryTransport) {
  start(files("ca/ca-cert.pem", false));
  make_certificate("impostor", "ca", "root");
  shell(
      "cp -r under-left misled; cp impostor/ca-cert.pem misled; cp -r under-left trustless; rm "
      "trustless/ca-cert.pem");
  const std::string data = blocks(1, 3000);
  Client(daemon.uri("gold")).write(0, data);
  const auto over_unix = [&](const std::string& client) {
    return "nbds+unix:///alice-web?socket=" + daemon.nbd_socket() +
           "&tls-certificates=" + daemon.path(client);
  };
  for (const std::string& uri : {over_unix("misled"), with_certificate("misled", "alice-web"),
                                 over_unix("under-left") + "&tls-hostname=other"}) {
    EXPECT_MENTIONS(daemon.try_ctl({"export", "gold", uri}).err, "is not trusted") << uri;
    EXPECT_MENTIONS(daemon.try_ctl({"import", "new", uri}).err, "is not trusted") << uri;
  }
  EXPECT_MENTIONS(daemon.try_ctl({"import", "new", with_certificate("trustless", "alice-web")}).err,
                  "ca-cert.pem");
  daemon.ctl({"export", "gold", over_unix("under-left")});
  daemon.ctl({"import", "new", with_certificate("under-left", "alice-web")});
  EXPECT_SAME_BYTES(Client(daemon.uri("new")).read(0, data.size()), data);
}

// A client of TLS 1.2 that has finished its handshake.
class TlsByHand : public TlsChains {
 protected:
  void SetUp() override {
    start(files("ca/ca-cert.pem", false));
    socket = connect_unix(daemon.nbd_socket());
    const timeval patience{30, 0};
    setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    using namespace std::string_literals;
    const std::string request = "\0\0\0\3IHAVEOPT\0\0\0\5\0\0\0\0"s;
    std::array<char, 38> greeting_and_consent{};
    ASSERT_GT(send(socket.get(), request.data(), request.size(), 0), 0);
    ASSERT_GT(recv(socket.get(), greeting_and_consent.data(), greeting_and_consent.size(), MSG_WAITALL), 0);
    SSL_CTX_set_max_proto_version(context.get(), TLS1_2_VERSION);
    SSL_CTX_use_certificate_chain_file(context.get(), daemon.path("under-left/client-cert.pem").c_str());
    SSL_CTX_use_PrivateKey_file(context.get(), daemon.path("under-left/client-key.pem").c_str(),
                                SSL_FILETYPE_PEM);
    session.reset(SSL_new(context.get()));
    SSL_set_fd(session.get(), socket.get());
    ASSERT_EQ(SSL_connect(session.get()), 1);
  }

  FileDescriptor socket;
  std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)> context{SSL_CTX_new(TLS_client_method()), SSL_CTX_free};
  std::unique_ptr<SSL, decltype(&SSL_free)> session{nullptr, SSL_free};
};

TEST_F(TlsByHand, RenegotiationIsRefusedAtOnce) {
  SSL_renegotiate(session.get());
  const int result = SSL_do_handshake(session.get());
  EXPECT_EQ(SSL_get_error(session.get(), result), SSL_ERROR_SSL);
  EXPECT_EQ(nbd::openssl_reason(), "no renegotiation");
  EXPECT_EQ(daemon.log().find("took too long"), std::string::npos);
}

TEST_F(TlsByHand, AFatalErrorGetsOneAlertAndNoGoodbye) {
  const std::string damaged_record = std::string("\x17\3\3\0\x40", 5) + std::string(64, 'x');
  ASSERT_GT(send(socket.get(), damaged_record.data(), damaged_record.size(), 0), 0);
  std::string answer(1000, '\0');
  answer.resize(static_cast<std::size_t>(recv(socket.get(), answer.data(), answer.size(), MSG_WAITALL)));
  ByteReader record(answer, "the answer");
  EXPECT_EQ(record.bytes(3), "\x15\3\3");
  record.bytes(record.fixed<std::uint16_t>());
  EXPECT_TRUE(record.at_end());
}

}  // namespace
}  // namespace slade::test
