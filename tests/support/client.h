#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

struct nbd_handle;

namespace slade::test {

// An NBD connection through libnbd, with libnbd's own checks off. Failures throw an Error with the
// errno that the server sent.
class Client {
 public:
  enum class Replies { structured, simple };
  struct Run {
    std::uint64_t length = 0;
    bool is_hole = false;
    bool operator==(const Run&) const = default;
  };

  explicit Client(const std::string& uri, Replies replies = Replies::structured);

  // `flags` are those of the protocol.
  [[nodiscard]] std::uint64_t size() const;
  std::string read(std::uint64_t offset, std::size_t length, std::uint32_t flags = 0);
  void write(std::uint64_t offset, std::string_view data, std::uint32_t flags = 0);
  void zero(std::uint64_t offset, std::uint64_t length, std::uint32_t flags = 0);
  void trim(std::uint64_t offset, std::uint64_t length, std::uint32_t flags = 0);
  void cache(std::uint64_t offset, std::uint64_t length, std::uint32_t flags = 0);
  void flush(std::uint32_t flags = 0);
  std::vector<Run> status(std::uint64_t offset, std::uint64_t length, std::uint32_t flags = 0);

  // Sends all the writes, in order, before it waits for any.
  void write_pipelined(const std::vector<std::pair<std::uint64_t, std::string>>& writes);

 private:
  std::unique_ptr<nbd_handle, void (*)(nbd_handle*)> handle_;
};

// The errno of the Error that `action` throws, or 0.
int errno_of(const std::function<void()>& action);

}  // namespace slade::test
