#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/disk/activity.h"
#include "core/io/buffer_pool.h"
#include "core/io/peer.h"
#include "core/io/reactor.h"

// All that the NBD server knows of volumes.
namespace slade::nbd {

struct ExportInfo {
  std::uint64_t size_bytes = 0;
  bool read_only = false;
  bool rotational = false;
  bool writes_through = false;  // every change is treated as if it had FUA
};

// One connection's use of a disk. Its coroutines run on reactor(), and throw Error.
//
// Ranges are in bytes, not empty, and within the disk. Buffers hold whole blocks, so the data starts at
// `offset % block_bytes`. Changes that overlap take effect in the order in which they were started.
class Export {
 public:
  struct Run {
    std::uint64_t length = 0;
    bool differs = false;
  };

  virtual ~Export() = default;

  [[nodiscard]] virtual Reactor& reactor() const = 0;
  [[nodiscard]] virtual ExportInfo info() const = 0;
  // What the handshake says. A client that has come back may be told what it was told before.
  [[nodiscard]] virtual ExportInfo advertised() const { return info(); }
  // Whether the client would still get all that it was given. Any thread may call it.
  [[nodiscard]] virtual bool is_still_granted() const { return true; }
  // Any reactor may await these two: the first before the client learns that it has the disk, and the second
  // at the end. A client `may_return` if it was not the one that ended the connection.
  virtual Task<> arrive() { co_return; }
  virtual Task<> leave(bool /*may_return*/) { co_return; }
  // Whether another connection has had the disk open at any time during this one.
  [[nodiscard]] virtual bool has_had_company() const = 0;

  // Returns when a request that carries `bytes` may start, or once `abandoned` is set.
  virtual Task<> admit(std::uint64_t bytes, const std::atomic<bool>& abandoned) = 0;
  virtual void count_request(RequestKind kind, std::uint64_t bytes, std::chrono::nanoseconds taken) = 0;

  // False if the range is one hole.
  virtual Task<bool> read(std::uint64_t offset, std::uint64_t length, const Buffer& blocks) = 0;
  virtual Task<> write(std::uint64_t offset, std::uint64_t length, Buffer blocks) = 0;
  virtual Task<> write_zeroes(std::uint64_t offset, std::uint64_t length) = 0;
  virtual Task<> trim(std::uint64_t offset, std::uint64_t length) = 0;
  virtual Task<> cache(std::uint64_t offset, std::uint64_t length) = 0;
  // Covers every change that has finished, on any connection.
  virtual Task<> flush() = 0;
  // At least one run, from the start of the range, by whether it differs from one of the bases that the disk
  // was opened with, or with none, from a hole.
  virtual Task<std::vector<Run>> runs(std::uint64_t offset, std::uint64_t length, std::size_t most,
                                      std::optional<std::size_t> base) = 0;
};

struct Peer : SocketPeer {
  std::optional<std::string> identity{};  // what it has proved through TLS
};

// Shows each peer what it may use. Thread-safe, and never blocks. A name that cannot be had throws an Error.
class ExportDirectory {
 public:
  virtual ~ExportDirectory() = default;

  [[nodiscard]] virtual std::vector<std::string> names(const Peer& peer) const = 0;
  [[nodiscard]] virtual ExportInfo describe(const std::string& name, const Peer& peer) const = 0;
  // The earlier states with which an export can be compared; nothing if there are more than `most`.
  [[nodiscard]] virtual std::optional<std::vector<std::string>> bases(const std::string& name,
                                                                      const Peer& peer,
                                                                      std::size_t most) const = 0;
  virtual std::unique_ptr<Export> open(const std::string& name, const Peer& peer,
                                       const std::vector<std::string>& bases) = 0;
};

}  // namespace slade::nbd
