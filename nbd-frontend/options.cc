#include "nbd-frontend/options.h"

#include <algorithm>
#include <set>

#include "core/base/bytes.h"
#include "core/base/text.h"

namespace slade::nbd {
namespace {

constexpr std::uint16_t handshake_flags = handshake_flag::fixed_newstyle | handshake_flag::no_zeroes;
constexpr std::size_t export_name_padding_bytes = 124;
// Each snapshot can be compared with every other, so naming them all for each would take quadratic time.
// Beyond this many, a client that is going through the list of exports gets a wildcard, which the protocol
// allows.
constexpr std::size_t most_bases_in_listing = 32;

std::string reply(Option option, OptionReply type, std::string_view payload = {}) {
  ByteWriter writer;
  writer.fixed(option_reply_magic).fixed(raw(option)).fixed(raw(type));
  return writer.fixed(static_cast<std::uint32_t>(payload.size())).bytes(payload).take();
}

std::string_view take_string(ByteReader& reader) {
  const std::string_view text = reader.bytes(reader.fixed<std::uint32_t>());
  reader.require(text.size() <= most_string_bytes);
  return text;
}

OptionReply refusal_for(const Error& error) {
  switch (error.code()) {
    case ENOENT: return OptionReply::unknown_export;
    case EBADMSG:
    case EINVAL: return OptionReply::invalid;
    case ENOTSUP: return OptionReply::unsupported;
    default: return OptionReply::policy;
  }
}

bool is_known(Option option) {
  return option >= Option::export_name && option <= Option::set_meta_context && raw(option) != 4;
}

}  // namespace

Negotiation::Negotiation(ExportDirectory& exports, Peer peer, TlsMode tls, std::uint32_t client_flags)
    : exports_(exports), peer_(std::move(peer)), tls_(tls), client_flags_(client_flags) {
  if ((client_flags & ~std::uint32_t{handshake_flags}) != 0) {
    throw Error(EPROTO, "it sent unknown handshake flags ({:#x})", client_flags);
  }
}

std::string Negotiation::greeting() {
  return ByteWriter().fixed(greeting_magic).fixed(option_magic).fixed(handshake_flags).take();
}

bool Negotiation::lacks_tls_for(Option option) const {
  return tls_ == TlsMode::required && !peer_.identity && option != Option::start_tls &&
         option != Option::abort;
}

std::string Negotiation::answer(Option option, std::string_view payload) {
  if (lacks_tls_for(option)) {
    if (option == Option::export_name) throw Error(EPROTO, "it asked for an export without TLS");
    return reply(option, OptionReply::tls_required, "this server requires TLS");
  }
  if (option == Option::export_name) return answer_export_name(payload);
  try {
    return answer_known(option, payload);
  } catch (const Error& error) {
    return reply(option, refusal_for(error), clipped(error.what(), most_message_bytes));
  }
}

std::string Negotiation::answer_oversized(Option option) {
  if (option == Option::export_name) throw Error(EPROTO, "it sent an export name that is too long");
  if (option == Option::abort || !is_known(option) || lacks_tls_for(option)) return answer(option, {});
  if (option == Option::set_meta_context) forget_contexts();
  return reply(option, OptionReply::too_big, fmt::format("an option may have {} bytes", most_option_bytes));
}

std::string Negotiation::answer_known(Option option, std::string_view payload) {
  const ByteReader no_payload(payload, "an option that takes no data");
  switch (option) {
    case Option::abort: is_over_ = true; return reply(option, OptionReply::ack);
    case Option::list: no_payload.finish(); return answer_list();
    case Option::start_tls: no_payload.finish(); return answer_start_tls();
    case Option::structured_reply:
      no_payload.finish();
      agreement_.structured_replies = true;
      return reply(option, OptionReply::ack);
    case Option::info:
    case Option::go: return answer_info(option, payload);
    case Option::list_meta_context:
    case Option::set_meta_context: return answer_meta_context(option, payload);
    default: throw Error(ENOTSUP, "option {} is not supported", raw(option));
  }
}

std::uint16_t Negotiation::flags_of(const DiskInfo& info) const {
  using namespace export_flag;
  std::uint16_t flags = has_flags | flush | fua | multi_conn | cache;
  flags |= info.read_only ? read_only : trim | write_zeroes | fast_zero;
  if (info.rotational) flags |= rotational;
  if (agreement_.structured_replies) flags |= dont_fragment;
  return flags;
}

void Negotiation::forget_contexts() {
  agreement_.allocation_status = false;
  bases_.clear();
}

DiskInfo Negotiation::choose(const std::string& name) {
  chosen_ = exports_.open(name, peer_, name == context_export_ ? bases_ : std::vector<std::string>());
  chosen_name_ = name;
  is_over_ = true;
  if (name != context_export_) forget_contexts();
  agreement_.changes_contexts = static_cast<std::uint8_t>(bases_.size());
  return chosen_->advertised();
}

std::string Negotiation::answer_export_name(std::string_view name) {
  const DiskInfo info = choose(std::string(name));
  const bool pads = (client_flags_ & handshake_flag::no_zeroes) == 0;
  const std::string padding(pads ? export_name_padding_bytes : 0, '\0');
  return ByteWriter().fixed(info.size_bytes).fixed(flags_of(info)).bytes(padding).take();
}

std::string Negotiation::answer_start_tls() {
  if (peer_.identity) throw Error(EINVAL, "TLS has been started already");
  if (tls_ == TlsMode::none) throw Error(EPERM, "this server does not offer TLS");
  if ((client_flags_ & handshake_flag::fixed_newstyle) == 0)
    throw Error(EPERM, "TLS needs the fixed newstyle handshake");
  is_over_ = starts_tls_ = true;
  return reply(Option::start_tls, OptionReply::ack);
}

std::string Negotiation::answer_list() {
  std::string replies;
  const std::vector<std::string> names = exports_.names(peer_);
  if (listing_progress_ == 0) listed_ = names.size();
  listing_progress_ = std::max<std::size_t>(listing_progress_, 1);
  for (const std::string& name : names) {
    replies += reply(Option::list, OptionReply::server,
                     ByteWriter().fixed(static_cast<std::uint32_t>(name.size())).bytes(name).view());
  }
  return replies + reply(Option::list, OptionReply::ack);
}

std::string Negotiation::answer_info(Option option, std::string_view payload) {
  ByteReader reader(payload, "the request for an export");
  const std::string name(take_string(reader));
  bool wants_name = false;
  for (auto left = reader.fixed<std::uint16_t>(); left > 0; --left) {
    wants_name = Info{reader.fixed<std::uint16_t>()} == Info::name || wants_name;
  }
  reader.finish();

  const DiskInfo info = option == Option::go ? choose(name) : exports_.describe(name, peer_);
  if (listing_progress_ > 0 && listing_progress_ <= listed_) ++listing_progress_;
  std::string replies;
  const auto add = [&](const ByteWriter& item) { replies += reply(option, OptionReply::info, item.view()); };
  add(ByteWriter().fixed(raw(Info::export_details)).fixed(info.size_bytes).fixed(flags_of(info)));
  add(ByteWriter()
          .fixed(raw(Info::block_size))
          .fixed(1U)
          .fixed(std::uint32_t{block_bytes})
          .fixed(advertised_payload_bytes));
  if (wants_name) add(ByteWriter().fixed(raw(Info::name)).bytes(name));
  return replies + reply(option, OptionReply::ack);
}

std::string Negotiation::answer_meta_context(Option option, std::string_view payload) {
  const bool sets = option == Option::set_meta_context;
  if (sets) forget_contexts();
  if (sets && !agreement_.structured_replies) throw Error(EINVAL, "agree on structured replies first");

  ByteReader reader(payload, "the request for metadata contexts");
  const std::string name(take_string(reader));
  std::set<std::string_view> queries;
  for (auto left = reader.fixed<std::uint32_t>(); left > 0; --left) queries.insert(take_string(reader));
  reader.finish();

  const auto is_wanted = [&](std::string_view context) {
    if (queries.contains(context)) return true;
    if (sets) return false;
    return queries.empty() || queries.contains(context.substr(0, context.find(':') + 1)) ||
           (context != allocation_context && queries.contains(changes_context));
  };
  std::string replies;
  const auto offer = [&](std::string_view context, std::size_t id) {
    replies += reply(option, OptionReply::meta_context,
                     ByteWriter().fixed(static_cast<std::uint32_t>(sets ? id : 0)).bytes(context).view());
  };
  const bool wants_all = !sets && queries.empty();
  const bool asks_for_changes =
      std::ranges::any_of(queries, [](std::string_view query) { return query.starts_with("qemu:"); });
  const std::size_t most_for_all = listing_progress_ > 0 ? most_bases_in_listing : SIZE_MAX;
  const std::optional<std::vector<std::string>> bases =
      exports_.bases(name, peer_, wants_all ? most_for_all : (asks_for_changes ? SIZE_MAX : 0));
  if (is_wanted(allocation_context)) offer(allocation_context, allocation_context_id);
  if (!bases && wants_all) offer(changes_context, 0);
  for (const std::string& base : bases.value_or(std::vector<std::string>())) {
    const std::string context = std::string(changes_context) + base;
    if (!is_wanted(context) || bases_.size() == (sets ? most_changes_contexts : SIZE_MAX)) continue;
    if (sets) bases_.push_back(base);
    offer(context, allocation_context_id + bases_.size());
  }
  if (sets) {
    agreement_.allocation_status = is_wanted(allocation_context);
    context_export_ = name;
  }
  return replies + reply(option, OptionReply::ack);
}

}  // namespace slade::nbd
