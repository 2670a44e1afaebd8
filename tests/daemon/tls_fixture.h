#pragma once

#include <gtest/gtest.h>

#include "core/io/files.h"
#include "tests/support/daemon.h"

namespace slade::test {

inline constexpr std::string_view access_rules = R"(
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

  void configure(const std::string& files, std::string_view rules = access_rules) {
    daemon.set_config("nbd.listen = '127.0.0.1:0'\n[tls]\n" + files + std::string(rules));
  }

  void start(const std::string& files = "psk_file = 'keys.psk'") {
    configure(files);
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

}  // namespace slade::test
