#include "daemon/replication_commands.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/io/file_identity.h"
#include "core/volume/names.h"
#include "daemon/background_work.h"
#include "replication/receiver.h"
#include "replication/remedy.h"
#include "replication/sender.h"
#include "replication/snapshot_schedule.h"

namespace slade::control {
namespace {

using replication::Donor;
using replication::Receiver;
using replication::Sender;

constexpr std::size_t most_destination_bytes = 256;

// Background work makes way for a transfer as it does for a guest.
class WaitingTransfer : public Transfer {
 public:
  using Time = std::chrono::steady_clock::time_point;

  void note_request(GuestLoad& load, Time began) {
    // sladectl works on each batch too. A pause that is longer than that can take is the link's.
    constexpr int most_time_in_all = 4;
    const Time now = Time::clock::now();
    load.add_request(account_,
                     std::min(now - std::exchange(last_ended_, now), most_time_in_all * (now - began)));
  }

 private:
  GuestLoad::Account account_;
  Time last_ended_{};
};

template <class Work>
struct TransferOf final : WaitingTransfer {
  template <class... Arguments>
  explicit TransferOf(Arguments&&... arguments) : work(std::forward<Arguments>(arguments)...) {}

  Work work;
};

// One command, with what it works on.
struct Call {
  const Context& context;
  const Message& message;
  const Caller& caller;

  [[nodiscard]] Catalog& catalog() const { return context.pool.catalog(); }
  [[nodiscard]] const replication::Parts& parts() const { return context.background.replication_parts(); }
  [[nodiscard]] replication::OnStep on_step() const {
    return [report = progress_reporter(context, message, caller)] { report(0, 0); };
  }

  [[nodiscard]] Transfer* transfer() const {
    return caller.transfer != nullptr ? caller.transfer->get() : nullptr;
  }
  void end_transfer() const {
    if (caller.transfer != nullptr) caller.transfer->reset();
  }
  template <class Work, class... Arguments>
  Work& begin(Arguments&&... arguments) const {
    if (caller.transfer == nullptr) throw Error(ENOTSUP, "this connection cannot have a transfer");
    end_transfer();
    *caller.transfer = std::make_unique<TransferOf<Work>>(parts(), std::forward<Arguments>(arguments)...);
    return current<Work>();
  }
  template <class Work>
  [[nodiscard]] Work* find() const {
    auto* const own = dynamic_cast<TransferOf<Work>*>(transfer());
    return own != nullptr ? &own->work : nullptr;
  }
  template <class Work>
  [[nodiscard]] Work& current() const {
    if (Work* const work = find<Work>()) return *work;
    throw Error(EINVAL, "this connection has no such transfer under way");
  }
};

Json identity_json(const format::Identity& identity) {
  return identity ? Json(identity.text()) : Json();
}

Json introduce(const Call& call) {
  const std::filesystem::path& directory = call.context.pool.directory().path();
  // A copy of a pool has its id.
  return {{"pool_id", call.parts().pool_id}, {"instance", identity_in_this_boot(directory)}};
}

Json list_history(const Call& call) {
  const std::string name = call.message.text("name");
  Json result{{"snapshots", Json::array()}, {"origin", Json()}, {"replica_of", Json()}};
  std::optional<format::VolumeRecord> newest;
  for (const Catalog::Listing& each : call.catalog().history(name)) {
    result["snapshots"].push_back({{"name", each.record.name},
                                   {"identity", each.record.lineage.own.text()},
                                   {"pinned", !each.record.pins.empty()}});
    newest = each.record;
  }
  if (!newest || call.catalog().look_up(name)) newest = call.catalog().find(name).record;
  result["domain"] = newest->domain_name;
  if (const auto origin = call.catalog().look_up(newest->lineage.origin, newest->domain_name, name))
    result["origin"] = {{"name", origin->record.name}, {"identity", origin->record.lineage.own.text()}};
  if (newest->policy.is_replica) {
    for (const Catalog::Listing& head : call.catalog().heads_of(name)) {
      if (head.record.was_received) result["replica_of"] = head.record.name;
    }
  }
  return result;
}

Json take_own_snapshot(const Call& call) {
  const std::string name = call.message.text("name");
  const std::string snapshot = call.catalog().new_snapshot_name("replica");
  call.catalog().snapshot({name}, snapshot, format::Maker::replication);
  log::info("took snapshot {}@{}", name, snapshot);
  return {{"name", snapshot_name(name, snapshot)}};
}

// A pool that is read-only can still be sent from, and prunes nothing.
Json pin(const Call& call) {
  using Role = format::Pin::Role;
  if (call.context.pool.failure().has_failed()) return Json::object();
  const Catalog::Listing snapshot = call.catalog().find(call.message.text("name"));
  format::Pin pin{Role::streamed};
  if (call.message.has("pool_id")) {
    pin = {call.message.flag("arrived") ? Role::replicated : Role::being_sent,
           clipped(call.message.text("pool_id"), 32),
           clipped(call.message.text("destination"), most_destination_bytes)};
  }
  if (std::ranges::count(snapshot.record.pins, pin) == 0) {
    call.catalog().pin(snapshot.volume->id(), pin);
    if (pin.role == Role::replicated)
      log::info("{} has been replicated to {}", snapshot.record.name, pin.destination);
  }
  call.context.schedule.prune(std::string(volume_part(snapshot.record.name)));
  return Json::object();
}

Json begin_sending(const Call& call) {
  const Message& message = call.message;
  const Sender& sender = call.begin<Sender>(
      message.text("name"), message.has("since") ? std::optional(message.text("since")) : std::nullopt);
  send_payload(call.caller, format::encode(sender.shipment()));
  return Json::object();
}

Json seek(const Call& call) {
  return {
      {"blocks", call.current<Sender>().start_at(BlockNumber{call.message.number("block")}, call.on_step())}};
}

Json list_changes(const Call& call) {
  send_payload(call.caller, format::encode(call.current<Sender>().next(call.message.flag("fingerprints"))));
  return Json::object();
}

Json read_changes(const Call& call) {
  send_payload(call.caller, call.current<Sender>().read(
                                format::decode_change_batch(call.message.payload()).data_blocks()));
  return Json::object();
}

// Tells a sender what there is to go on from.
Json plan(const Call& call) {
  Catalog& catalog = call.catalog();
  const std::string name = call.message.text("name");
  check_name("volume", name);
  const std::optional<Catalog::Listing> volume = catalog.look_up(name);
  const std::string domain = volume ? volume->record.domain_name : call.message.text("domain");
  Json result{
      {"heads", Json::array()}, {"known", Json::array()}, {"own", Json::array()}, {"partial", Json()}};
  result["is_damaged"] =
      call.context.pool.devices().lacks_a_device() || call.context.pool.stats(false).usage.damaged > 0;
  if (volume) {
    for (const Catalog::Listing& head : catalog.heads_of(name))
      result["heads"].push_back(head.record.lineage.own.text());
  }
  for (const std::string& text : call.message.texts("candidates")) {
    const std::optional<Catalog::Listing> found =
        catalog.look_up(format::Identity::parse(text), domain, name);
    if (found) result["known"].push_back(text);
    if (found && volume && volume_part(found->record.name) == name) result["own"].push_back(text);
  }
  if (const auto partial = catalog.look_up(partial_name(name)); partial && partial->record.receipt)
    result["partial"] = identity_json(partial->record.receipt->snapshot);
  return result;
}

Json begin_receiving(const Call& call) {
  const format::Shipment shipment = format::decode_shipment(call.message.payload());
  claim_name(call.context, call.message, shipment.volume);
  claim_name(call.context, call.message, snapshot_name(shipment.volume, shipment.snapshot));
  const Receiver& receiver = call.begin<Receiver>(shipment, call.message.is_true("negotiated"),
                                                  veto_for(call.context, call.message));
  return {{"block", raw(receiver.resumes_at())}};
}

Json expect(const Call& call) {
  call.current<Receiver>().expect(call.message.number("blocks"), call.on_step());
  return Json::object();
}

Json take_offer(const Call& call) {
  const std::vector<bool> wanted =
      call.current<Receiver>().offer(format::decode_change_batch(call.message.payload()));
  send_payload(call.caller, format::encode_choice(wanted));
  return Json::object();
}

Json take_delivery(const Call& call) {
  call.current<Receiver>().deliver(call.message.blocks());
  return Json::object();
}

Json take_bytes(const Call& call) {
  call.current<Receiver>().write(call.message.number("offset"),
                                 std::as_bytes(std::span(call.message.payload())));
  return Json::object();
}

Json take_zeros(const Call& call) {
  call.current<Receiver>().zero(call.message.number("offset"), call.message.number("length"));
  return Json::object();
}

Json finish_receiving(const Call& call) {
  const format::Shipment shipment = call.current<Receiver>().shipment();
  const Catalog::MovedSnapshots moved = call.current<Receiver>().finish();
  call.end_transfer();
  log::info("received {}@{}", shipment.volume, shipment.snapshot);
  call.context.schedule.prune(shipment.volume);
  return moved ? Json{{"moved_snapshots", *moved}} : Json::object();
}

Json end_transfer(const Call& call) {
  call.end_transfer();
  return Json::object();
}

Json list_damage(const Call& call) {
  using replication::Turn;
  call.context.pool.failure().require_writable();
  const std::optional<replication::DamagedBlocks> found =
      replication::find_damaged(call.parts(), ContainerId{call.message.number("after")},
                                call.message.flag("deltas") ? Turn::all_blocks : Turn::plain_blocks);
  if (!found) return Json::object();
  send_payload(call.caller, format::encode_wanted(found->fingerprints));
  return {{"container", raw(found->container)}, {"domain", found->domain}};
}

Json fetch(const Call& call) {
  Donor& donor = call.find<Donor>() != nullptr ? call.current<Donor>() : call.begin<Donor>();
  send_payload(call.caller, donor.fetch(call.message.text("domain"),
                                        format::decode_wanted(call.message.payload()), call.on_step()));
  return Json::object();
}

Json heal_container(const Call& call) {
  const ContainerId container{call.message.number("container")};
  if (raw(container) > call.parts().containers.last_id())
    throw Error(ENOENT, "there is no container {}", raw(container));
  const std::size_t healed = replication::heal(call.parts(), container, call.message.blocks());
  if (healed > 0) call.context.background.device_remover().note_healed(container);
  return {{"healed_blocks", healed}};
}

Json finish_healing(const Call& call) {
  call.context.background.device_remover().try_again(
      progress_reporter(call.context, call.message, call.caller));
  return Json::object();
}

constexpr std::array<std::pair<std::string_view, Json (*)(const Call&)>, 21> handlers{{
    {"replication-hello", introduce},
    {"replication-history", list_history},
    {"replication-snapshot", take_own_snapshot},
    {"replication-pin", pin},
    {"replication-end", end_transfer},
    {"send-begin", begin_sending},
    {"send-seek", seek},
    {"send-list", list_changes},
    {"send-read", read_changes},
    {"receive-plan", plan},
    {"receive-begin", begin_receiving},
    {"receive-expect", expect},
    {"receive-offer", take_offer},
    {"receive-deliver", take_delivery},
    {"receive-write", take_bytes},
    {"receive-zero", take_zeros},
    {"receive-finish", finish_receiving},
    {"heal-list", list_damage},
    {"heal-fetch", fetch},
    {"heal-container", heal_container},
    {"heal-finish", finish_healing},
}};

}  // namespace

std::optional<Json> carry_out_for_replication(const Context& context, const Message& message,
                                              const Caller& caller) {
  const std::string command = message.text("command");
  const Call call{context, message, caller};
  for (const auto& [name, handler] : handlers) {
    if (name != command) continue;
    try {
      const auto began = std::chrono::steady_clock::now();
      Json result = handler(call);
      if (auto* const transfer = dynamic_cast<WaitingTransfer*>(call.transfer()))
        transfer->note_request(call.parts().load, began);
      return result;
    } catch (...) {
      // Requests may be on their way that would take the failed one for done.
      call.end_transfer();
      throw;
    }
  }
  return std::nullopt;
}

}  // namespace slade::control
