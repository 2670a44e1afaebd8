#include "tests/support/client.h"

#include <libnbd.h>

#include "core/base/error.h"

namespace slade::test {
namespace {

std::int64_t check(std::int64_t result) {
  if (result < 0) throw Error(nbd_get_errno(), "{}", nbd_get_error());
  return result;
}

int collect_runs(void* runs, const char* /*context*/, std::uint64_t /*offset*/, std::uint32_t* entries,
                 std::size_t count, int* /*error*/) {
  for (std::size_t i = 0; i < count; i += 2) {
    const bool is_hole = entries[i + 1] == (LIBNBD_STATE_HOLE | LIBNBD_STATE_ZERO);
    static_cast<std::vector<Client::Run>*>(runs)->push_back({entries[i], is_hole});
  }
  return 0;
}

}  // namespace

Client::Client(const std::string& uri, Replies replies) : handle_(nbd_create(), nbd_close) {
  check(nbd_set_strict_mode(handle_.get(), 0));
  check(nbd_set_request_structured_replies(handle_.get(), replies == Replies::structured));
  check(nbd_add_meta_context(handle_.get(), LIBNBD_CONTEXT_BASE_ALLOCATION));
  check(nbd_set_uri_allow_local_file(handle_.get(), true));
  check(nbd_connect_uri(handle_.get(), uri.c_str()));
}

std::uint64_t Client::size() const {
  return static_cast<std::uint64_t>(check(nbd_get_size(handle_.get())));
}

std::string Client::read(std::uint64_t offset, std::size_t length, std::uint32_t flags) {
  std::string data(length, '?');
  check(nbd_pread_structured(
      handle_.get(), data.data(), length, offset,
      {[](void*, const void*, std::size_t, std::uint64_t, unsigned, int*) { return 0; }, nullptr, nullptr},
      flags));
  return data;
}

void Client::write(std::uint64_t offset, std::string_view data, std::uint32_t flags) {
  check(nbd_pwrite(handle_.get(), data.data(), data.size(), offset, flags));
}

void Client::zero(std::uint64_t offset, std::uint64_t length, std::uint32_t flags) {
  check(nbd_zero(handle_.get(), length, offset, flags));
}

void Client::trim(std::uint64_t offset, std::uint64_t length, std::uint32_t flags) {
  check(nbd_trim(handle_.get(), length, offset, flags));
}

void Client::cache(std::uint64_t offset, std::uint64_t length, std::uint32_t flags) {
  check(nbd_cache(handle_.get(), length, offset, flags));
}

void Client::flush(std::uint32_t flags) {
  check(nbd_flush(handle_.get(), flags));
}

std::vector<Client::Run> Client::status(std::uint64_t offset, std::uint64_t length, std::uint32_t flags) {
  std::vector<Run> runs;
  check(nbd_block_status(handle_.get(), length, offset, {collect_runs, &runs, nullptr}, flags));
  return runs;
}

void Client::write_pipelined(const std::vector<std::pair<std::uint64_t, std::string>>& writes) {
  std::vector<std::int64_t> cookies;
  cookies.reserve(writes.size());
  for (const auto& [offset, data] : writes) {
    cookies.push_back(check(nbd_aio_pwrite(handle_.get(), data.data(), data.size(), offset, {}, 0)));
  }
  for (const std::int64_t cookie : cookies) {
    while (check(nbd_aio_command_completed(handle_.get(), static_cast<std::uint64_t>(cookie))) == 0) {
      check(nbd_poll(handle_.get(), -1));
    }
  }
}

int errno_of(const std::function<void()>& action) {
  try {
    action();
  } catch (const Error& error) {
    return error.code();
  }
  return 0;
}

}  // namespace slade::test
