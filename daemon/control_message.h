#pragma once

#include <chrono>
#include <nlohmann/json.hpp>

#include "core/io/buffer_pool.h"
#include "core/volume/catalog.h"
#include "daemon/context.h"
#include "daemon/control_protocol.h"

// What the files that carry out commands share.
namespace slade::control {

using Json = nlohmann::ordered_json;

// A request. Asking for a key that is missing, or of another type, throws EINVAL.
class Message {
 public:
  // Reads its payload too.
  Message(std::string_view line, const Caller& caller);

  [[nodiscard]] bool has(const char* key) const { return fields_.contains(key); }
  [[nodiscard]] bool is_true(const char* key) const { return has(key) && fields_[key] == true; }
  [[nodiscard]] bool flag(const char* key) const;
  [[nodiscard]] std::string text(const char* key) const;
  [[nodiscard]] std::vector<std::string> texts(const char* key) const;
  // For a key with two values, of which the first is the default.
  [[nodiscard]] bool is_second(const char* key, const char* first, const char* second) const;
  [[nodiscard]] std::uint64_t number(const char* key) const;

  [[nodiscard]] std::string_view payload() const {
    return {reinterpret_cast<const char*>(payload_.bytes().data()), payload_bytes_};
  }
  // Throws unless it is whole blocks.
  [[nodiscard]] const Buffer& blocks() const;

 private:
  Json fields_;
  Buffer payload_;
  std::size_t payload_bytes_ = 0;
};

// Sends bytes ahead of the reply.
void send_payload(const Caller& caller, std::string_view bytes);
void send_payload(const Caller& caller, const Buffer& blocks);

inline constexpr std::chrono::milliseconds progress_period{200};

// Tells a client that has asked for it how far a long command has come, and ends the command at a stop.
using ReportProgress = std::function<void(std::uint64_t done_bytes, std::uint64_t total_bytes)>;
ReportProgress progress_reporter(const Context& context, const Message& message, const Caller& caller);

// Refuses a change to a volume whose client may come back.
Catalog::Veto veto_for(const Context& context, const Message& message);
// For a name that is about to mean a new volume, or the one that is now called `old_name`.
void claim_name(const Context& context, const Message& message, const std::string& name,
                const std::string& old_name = {});

}  // namespace slade::control
