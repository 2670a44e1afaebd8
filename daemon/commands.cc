#include "daemon/commands.h"

#include <cstring>
#include <nlohmann/json.hpp>

#include "core/log.h"
#include "core/pool.h"
#include "core/text.h"
#include "core/volume/names.h"
#include "daemon/stats_json.h"
#include "post-process/worker.h"

namespace slade::control {
namespace {

using Json = nlohmann::ordered_json;

constexpr int most_nesting = 8;

class Message {
 public:
  explicit Message(std::string_view line) {
    const auto limit_depth = [](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
      if (depth > most_nesting) throw Error(EINVAL, "a control message may nest {} deep", most_nesting);
      return true;
    };
    fields_ = Json::parse(line, limit_depth, false);
    if (!fields_.is_object()) throw Error(EINVAL, "a control message must be a JSON object on one line");
  }

  [[nodiscard]] bool has(const char* key) const { return fields_.contains(key); }

  [[nodiscard]] std::string text(const char* key) const {
    if (!has(key) || !fields_[key].is_string()) throw Error(EINVAL, "the message needs a string \"{}\"", key);
    return fields_[key];
  }

  [[nodiscard]] std::uint64_t number(const char* key) const {
    if (!has(key) || !fields_[key].is_number_unsigned()) {
      throw Error(EINVAL, "the message needs a whole number \"{}\"", key);
    }
    return fields_[key];
  }

 private:
  Json fields_;
};

void change_volume(Catalog& catalog, const std::string& command, const Message& message) {
  if (command == "volume-create") {
    const std::string domain = message.has("domain") ? message.text("domain") : std::string(default_domain);
    catalog.create(message.text("name"), message.number("size_bytes"), domain);
    log::info("created volume {} of {}", message.text("name"), format_size(message.number("size_bytes")));
  } else if (command == "volume-resize") {
    catalog.resize(message.text("name"), message.number("size_bytes"));
    log::info("resized volume {} to {}", message.text("name"), format_size(message.number("size_bytes")));
  } else if (command == "volume-rename") {
    catalog.rename(message.text("name"), message.text("new_name"));
    log::info("renamed volume {} to {}", message.text("name"), message.text("new_name"));
  } else if (command == "volume-delete") {
    catalog.remove(message.text("name"));
    log::info("deleted volume {}", message.text("name"));
  } else {
    throw Error(ENOTSUP, "\"{}\" is not a command that this sladed knows", printable(command));
  }
}

Json carry_out(Pool& pool, post::Worker& worker, const Message& message) {
  const std::string command = message.text("command");
  if (command == "stats") return stats_json(pool.stats());
  if (command == "optimize") {
    worker.optimize();
  } else {
    change_volume(pool.catalog(), command, message);
  }
  return Json::object();
}

std::string as_line(const Json& reply) {
  return reply.dump(-1, ' ', false, Json::error_handler_t::replace);
}

}  // namespace

std::string respond(Pool& pool, post::Worker& worker, std::string_view request) {
  try {
    return as_line({{"result", carry_out(pool, worker, Message(request))}});
  } catch (const Error& error) {
    return failure_line(error);
  } catch (const std::exception& error) {
    return failure_line(Error(EIO, "{}", error.what()));
  }
}

std::string failure_line(const Error& error) {
  const char* code = strerrorname_np(error.code());
  return as_line({{"error", {{"code", code != nullptr ? code : "EIO"}, {"message", error.what()}}}});
}

}  // namespace slade::control
