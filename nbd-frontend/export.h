#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/io/buffer_pool.h"
#include "core/io/reactor.h"

// All that the NBD server knows of volumes.
namespace slade::nbd {

struct ExportInfo {
  std::uint64_t size_bytes = 0;
  bool read_only = false;
  bool rotational = false;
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
  // Whether another connection has had the disk open at any time during this one.
  [[nodiscard]] virtual bool has_had_company() const = 0;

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

// Thread-safe, and never blocks. A name that cannot be had throws an Error.
class ExportDirectory {
 public:
  virtual ~ExportDirectory() = default;

  [[nodiscard]] virtual std::vector<std::string> names() const = 0;
  [[nodiscard]] virtual ExportInfo describe(const std::string& name) const = 0;
  // The earlier states with which an export can be compared.
  [[nodiscard]] virtual std::vector<std::string> bases(const std::string& name) const = 0;
  // `client` says who asks, for people.
  virtual std::unique_ptr<Export> open(const std::string& name, const std::string& client,
                                       const std::vector<std::string>& bases) = 0;
};

}  // namespace slade::nbd
