#include "tools/sladectl/daemon_client.h"

#include <nlohmann/json.hpp>

#include "core/error.h"
#include "core/io/listener.h"
#include "core/units.h"
#include "daemon/control_protocol.h"

namespace slade::ctl {
namespace {

constexpr std::size_t most_reply_bytes = 256 * mib;

FileDescriptor connect_to(const std::filesystem::path& pool) {
  try {
    return connect_unix(control::socket_path(pool));
  } catch (const Error& error) {
    if (error.code() == EACCES) {
      throw Error(EACCES, "{}; only its owner and group may use it", error.what());
    }
    if (error.code() != ENOENT && error.code() != ECONNREFUSED) throw;
    throw Error(error.code(), "sladed is not running on pool {}; start it, or name another pool with --pool",
                pool.string());
  }
}

}  // namespace

Json ask_daemon(const std::filesystem::path& pool, const Json& request) {
  const FileDescriptor socket = connect_to(pool);
  control::LineChannel channel(socket.get(), most_reply_bytes);
  try {
    channel.send(request.dump(-1, ' ', false, Json::error_handler_t::replace));
  } catch (const Error& error) {
    if (error.code() != EPIPE) throw;  // Otherwise the daemon has refused, and its reply says why.
  }
  const std::optional<std::string> line = channel.receive();
  if (!line) throw Error(ECONNRESET, "sladed stopped before it answered");
  const Json reply = Json::parse(*line);
  if (reply.contains("error")) throw Error(EIO, "{}", reply.at("error").at("message").get<std::string>());
  return reply.at("result");
}

}  // namespace slade::ctl
