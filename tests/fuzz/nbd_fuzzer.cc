// Feeds the bytes to the real server, as one client's whole side of a connection after the greeting.

#include <sys/socket.h>

#include <array>
#include <cstring>

#include "core/base/error.h"
#include "core/base/log.h"
#include "nbd-frontend/server.h"
#include "tests/fuzz/strict_disk.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

class StrictExport final : public nbd::Export {
 public:
  StrictExport(StrictDisk::Shared& shared, bool read_only, bool has_company, std::size_t bases)
      : disk_(shared, read_only, has_company, bases) {}
  [[nodiscard]] Disk& disk() override { return disk_; }

 private:
  StrictDisk disk_;
};

class OneLetterNames final : public nbd::ExportDirectory {
 public:
  explicit OneLetterNames(Reactor& reactor) : shared_{reactor} {}

  [[nodiscard]] std::vector<std::string> names(const nbd::Peer& /*peer*/) const override {
    return {"a", "b"};
  }
  [[nodiscard]] DiskInfo describe(const std::string& name, const nbd::Peer& /*peer*/) const override {
    if (name.size() != 1) throw Error(ENOENT, "there is no {}", name);
    return {disk_bytes, name != "a" && name != "c"};
  }
  [[nodiscard]] std::optional<std::vector<std::string>> bases(const std::string& name,
                                                              const nbd::Peer& /*peer*/,
                                                              std::size_t most) const override {
    if (name == "b" && most < SIZE_MAX) return std::nullopt;
    return std::vector<std::string>{"s", "t"};
  }
  std::unique_ptr<nbd::Export> open(const std::string& name, const nbd::Peer& peer,
                                    const std::vector<std::string>& bases) override {
    return std::make_unique<StrictExport>(shared_, describe(name, peer).read_only, name == "c", bases.size());
  }

 private:
  StrictDisk::Shared shared_;
};

std::shared_ptr<const nbd::TlsCredentials> make_credentials() {
  const ScratchDirectory scratch;
  write_file(scratch / "keys", "a:" + std::string(32, 'a'));
  return std::make_shared<nbd::TlsCredentials>(nbd::TlsFiles{.pre_shared_keys = scratch / "keys"});
}

struct Rig {
  Rig() { log::set_level(log::Level::off); }

  Reactor reactor;
  BufferPool buffers{10 * mib};
  BufferPool fallbacks{mib};
  RequestBuffers request_buffers{{buffers, fallbacks}};
  std::shared_ptr<const nbd::TlsCredentials> credentials = make_credentials();
  OneLetterNames exports{reactor};
  nbd::Server server{exports, request_buffers, reactor, {}};
};

}  // namespace
}  // namespace slade::test

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  static slade::test::Rig rig;
  std::array<int, 2> ends{};
  if (size == 0 || size > 65536 || socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) != 0) return 0;
  const slade::FileDescriptor client(ends[0]);
  // The first byte is the last of the handshake flags, which saves the fuzzer finding three zeros.
  // It also says whether the server has TLS.
  const std::string bytes =
      std::string(3, '\0') + static_cast<char>(data[0] % 5) + std::string(data + 1, data + size);
  send(client.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
  shutdown(client.get(), SHUT_WR);
  rig.server.serve(slade::FileDescriptor(ends[1]), data[0] >= 200 ? rig.credentials : nullptr);
  static std::array<char, 65536> sink;
  while (recv(client.get(), sink.data(), sink.size(), 0) > 0) continue;
  return 0;
}
