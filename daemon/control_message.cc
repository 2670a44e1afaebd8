#include "daemon/control_message.h"

#include "core/base/text.h"
#include "daemon/background_work.h"
#include "daemon/known_clients.h"
#include "daemon/stats_json.h"

namespace slade::control {
namespace {

constexpr int most_nesting = 8;
// A parsed value takes many times the memory of its text.
constexpr int most_parts = 1024;

}  // namespace

Message::Message(std::string_view line, const Caller& caller) {
  int parts = 0;
  const auto limit_size = [&parts](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    if (++parts > most_parts)
      throw Error(EINVAL, "a control message may have {} keys and values", most_parts);
    if (depth > most_nesting) throw Error(EINVAL, "a control message may nest {} deep", most_nesting);
    return true;
  };
  fields_ = Json::parse(line, limit_size, false);
  if (!fields_.is_object()) throw Error(EINVAL, "a control message must be a JSON object on one line");
  if (!has("payload_bytes")) return;
  if (number("payload_bytes") > most_payload_bytes || !caller.receive)
    throw Error(EMSGSIZE, "a control message may be followed by {} bytes", most_payload_bytes);
  payload_bytes_ = number("payload_bytes");
  payload_ = Buffer::from_heap(blocks_covering(payload_bytes_));
  caller.receive(payload_.bytes().first(payload_bytes_));
}

bool Message::flag(const char* key) const {
  if (!has(key) || !fields_[key].is_boolean()) throw Error(EINVAL, "\"{}\" must be true or false", key);
  return fields_[key];
}

std::string Message::text(const char* key) const {
  if (!has(key) || !fields_[key].is_string()) throw Error(EINVAL, "the message needs a string \"{}\"", key);
  return fields_[key];
}

std::vector<std::string> Message::texts(const char* key) const {
  if (!has(key) || !fields_[key].is_array() ||
      !std::all_of(fields_[key].begin(), fields_[key].end(),
                   [](const Json& each) { return each.is_string(); }))
    throw Error(EINVAL, "the message needs a list of strings \"{}\"", key);
  return fields_[key];
}

bool Message::is_second(const char* key, const char* first, const char* second) const {
  if (!has(key) || text(key) == first) return false;
  if (text(key) != second) throw Error(EINVAL, "\"{}\" must be \"{}\" or \"{}\"", key, first, second);
  return true;
}

std::uint64_t Message::number(const char* key) const {
  if (!has(key) || !fields_[key].is_number_unsigned())
    throw Error(EINVAL, "the message needs a whole number \"{}\"", key);
  return fields_[key];
}

const Buffer& Message::blocks() const {
  if (payload_bytes_ % block_bytes != 0) throw Error(EINVAL, "the message must be followed by whole blocks");
  return payload_;
}

void send_payload(const Caller& caller, std::string_view bytes) {
  caller.send(as_line({{"payload_bytes", bytes.size()}}) + '\n');
  caller.send(bytes);
}

void send_payload(const Caller& caller, const Buffer& blocks) {
  send_payload(caller,
               std::string_view(reinterpret_cast<const char*>(blocks.bytes().data()), blocks.bytes().size()));
}

ReportProgress progress_reporter(const Context& context, const Message& message, const Caller& caller) {
  return [&, last = std::chrono::steady_clock::now()](std::uint64_t done_bytes,
                                                      std::uint64_t total_bytes) mutable {
    context.background.require_running();
    const auto now = std::chrono::steady_clock::now();
    if (now - last < progress_period) return;
    last = now;
    if (caller.has_left()) throw Error(ECANCELED, "the client has hung up");
    if (!message.is_true("progress")) return;
    caller.send(as_line({{"progress", {{"done_bytes", done_bytes}, {"total_bytes", total_bytes}}}}) + '\n');
  };
}

Catalog::Veto veto_for(const Context& context, const Message& message) {
  return [&context, force = message.is_true("force")](VolumeId id, const std::string& action) {
    context.pool.failure().require_writable();
    context.clients.require_none_away(id, action, force);
  };
}

void claim_name(const Context& context, const Message& message, const std::string& name,
                const std::string& old_name) {
  const Catalog& catalog = context.pool.catalog();
  if (catalog.look_up(name)) return;  // The catalog refuses that.
  const std::optional<Catalog::Listing> taker = catalog.look_up(old_name);
  context.clients.require_unclaimed(name, taker ? std::optional(taker->volume->id()) : std::nullopt,
                                    "use the name " + printable(name), message.is_true("force"));
}

}  // namespace slade::control
