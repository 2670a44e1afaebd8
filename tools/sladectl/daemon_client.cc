#include "tools/sladectl/daemon_client.h"

#include <sys/socket.h>

#include <cstring>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/units.h"
#include "core/io/listener.h"
#include "daemon/control_protocol.h"
#include "tools/sladectl/progress.h"

namespace slade::ctl {
namespace {

constexpr std::size_t most_reply_bytes = 256 * mib;

FileDescriptor connect_to_either_socket(const std::filesystem::path& pool) {
  try {
    return connect_unix(control::socket_path(pool));
  } catch (const Error&) {
    const std::filesystem::path elsewhere = control::private_socket_directory(pool);
    if (!control::is_private_directory(elsewhere)) throw;
    return connect_unix(control::socket_path(elsewhere));
  }
}

FileDescriptor connect_to(const std::filesystem::path& pool) {
  try {
    return connect_to_either_socket(pool);
  } catch (const Error& error) {
    if (error.is(Cause::no_access)) {
      throw Error(EACCES, "{}; only its owner and group may use it", error.what());
    }
    if (!error.is(Cause::missing) && !error.is(Cause::nobody_listens)) throw;
    throw Error(ECONNREFUSED, "sladed is not running on pool {}; start it, or name another pool with --pool",
                pool.string());
  }
}

Error error_in(const Json& report) {
  int code = EHWPOISON;
  while (code > 0 && (strerrorname_np(code) == nullptr || report.at("code") != strerrorname_np(code))) --code;
  return {code, "{}", report.at("message").get<std::string>()};
}

Json converse(const std::filesystem::path& pool, const Json& request, Progress* progress,
              std::chrono::seconds patience = {}) {
  const FileDescriptor socket = connect_to(pool);
  const timeval limit{patience.count(), 0};
  setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
  control::LineChannel channel(socket.get(), most_reply_bytes);
  try {
    channel.send(request.dump(-1, ' ', false, Json::error_handler_t::replace));
  } catch (const Error& error) {
    if (!error.is(Cause::nobody_reads)) throw;  // Otherwise the daemon has refused, and its reply says why.
  }
  while (const std::optional<std::string> line = channel.receive()) {
    const Json reply = Json::parse(*line);
    if (reply.contains("error")) throw error_in(reply.at("error"));
    if (reply.contains("result") || progress == nullptr) return reply.at("result");
    progress->show(reply.at("progress").at("done_bytes"),
                   reply.at("progress").at("total_bytes").get<std::uint64_t>());
  }
  throw Error(Cause::hang_up, "sladed stopped before it answered");
}

}  // namespace

Json ask_daemon(const std::filesystem::path& pool, const Json& request, std::chrono::seconds patience) {
  return converse(pool, request, nullptr, patience);
}

Json ask_daemon_with_progress(const std::filesystem::path& pool, Json request, const std::string& verb) {
  request["progress"] = true;
  Progress progress(verb);
  return converse(pool, request, &progress);
}

}  // namespace slade::ctl
