#include "daemon/commands.h"

#include <cstring>
#include <nlohmann/json.hpp>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/pool/pool.h"
#include "core/volume/names.h"
#include "daemon/background_work.h"
#include "daemon/batched_text.h"
#include "daemon/control_message.h"
#include "daemon/device_commands.h"
#include "daemon/replication_commands.h"
#include "daemon/stats_json.h"
#include "daemon/vhost_sockets.h"
#include "replication/snapshot_schedule.h"

namespace slade::control {
namespace {

constexpr std::uint64_t least_bandwidth = 64 * kib;

std::string domain_in(const Message& message) {
  return message.has("domain") ? message.text("domain") : std::string(default_domain);
}

// Where a client finds what it is to import or export.
Json locate_export(const Context& context, const std::string& name) {
  return {{"export", name}, {"nbd_socket", context.nbd_socket}};
}

// Needs no commit, so it answers whatever the devices do.
Json describe_volume(const Context& context, const Message& message) {
  const Catalog& catalog = context.pool.catalog();
  const std::string& pool_id = context.pool.directory().id();
  if (message.has("pool_id") && message.text("pool_id") != pool_id)
    throw Error(EXDEV, "this is another pool, {}", pool_id);
  const Catalog::Listing found = message.has("id") ? catalog.find(static_cast<VolumeId>(message.number("id")))
                                                   : catalog.find(message.text("name"));
  Json info = locate_export(context, export_prefix(pool_id) + std::to_string(raw(found.volume->id())));
  info.update(settings_json(found.record));
  info.update({{"id", raw(found.volume->id())}, {"pool_id", pool_id}, {"pid", getpid()}});
  const format::VolumeRecord& record = found.record;
  const std::optional<Catalog::Listing> origin =
      record.lineage.origin ? catalog.look_up(record.lineage.origin, record.domain_name, record.name)
                            : std::nullopt;
  info["origin"] = origin ? Json(origin->record.name) : Json();
  info["clients"] = Json::array();
  for (const std::string& client : catalog.clients_of(found.volume->id()))
    info["clients"].push_back({{"description", client}});
  info["away_clients"] = Json::array();
  for (const std::string& client : context.clients.away_from(found.volume->id()))
    info["away_clients"].push_back({{"description", client}});
  const bool has_socket = record.policy.has_vhost_socket;
  info["vhost_socket"] = has_socket ? Json(context.vhost.path_of(record.policy.vhost_number)) : Json();
  info["vhost_serial"] = has_socket ? Json(context.vhost.serial_of(record.policy.vhost_number)) : Json();
  return info;
}

void set_policy(format::VolumePolicy& policy, const Message& message) {
  if (message.has("read_only")) policy.is_read_only = message.flag("read_only");
  if (message.has("write_through")) policy.writes_through = message.flag("write_through");
  if (message.has("iops_limit")) policy.iops = message.number("iops_limit");
  if (message.has("bandwidth_limit")) policy.bytes_per_second = message.number("bandwidth_limit");
  if (message.has("keep")) policy.keep = format::Retention::parse(message.text("keep"));
  if (policy.bytes_per_second > 0 && policy.bytes_per_second < least_bandwidth) {
    throw Error(EINVAL, "a limit of {} bytes a second is below the least, {}; write it like 100M",
                policy.bytes_per_second, format_size(least_bandwidth));
  }
}

void take_snapshots(const Context& context, const Message& message) {
  const std::vector<std::string> names =
      message.has("names") ? message.texts("names") : std::vector{message.text("name")};
  const std::string snapshot = message.text("snapshot");
  if (names.empty()) throw Error(EINVAL, "name a volume");
  for (const std::string& name : names) claim_name(context, message, snapshot_name(name, snapshot));
  context.pool.catalog().snapshot(names, snapshot);
  for (const std::string& name : names) log::info("took snapshot {}@{}", name, snapshot);
}

Json begin_export(const Context& context, const std::string& name) {
  Catalog& catalog = context.pool.catalog();
  // A pool that has failed can make no snapshot, and takes no writes either.
  const bool can_change = !catalog.find(name).record.is_snapshot() && !context.pool.failure().has_failed();
  return locate_export(context, can_change ? catalog.snapshot_for_export(name) : name);
}

// Data takes in all of the region after it, so that the work follows neither the holes nor the data.
Task<> find_regions(Volume& volume, Json& regions) {
  constexpr std::uint64_t region_bytes = 16 * gib;
  const std::uint64_t size = volume.size_bytes();
  for (std::uint64_t offset = 0; offset < size;) {
    const std::vector<Volume::Run> runs = co_await volume.runs(offset, size - offset, 1);
    const std::uint64_t length =
        runs.front().differs ? std::min(region_bytes, size - offset) : runs.front().length;
    if (runs.front().differs) regions.push_back({offset, length});
    offset += length;
  }
}

Json regions_with_data(const Context& context, const std::string& name) {
  const std::unique_ptr<Catalog::Attachment> attachment = context.pool.catalog().attach(name, "an export");
  Json regions = Json::array();
  attachment->volume().reactor().run(find_regions(attachment->volume(), regions));
  return {{"regions", regions}};
}

Json change_volume(const Context& context, const std::string& command, const Message& message) {
  Catalog& catalog = context.pool.catalog();
  Catalog::MovedSnapshots moved;
  const Catalog::Veto veto = veto_for(context, message);
  if (command == "volume-create") {
    claim_name(context, message, message.text("name"));
    moved = catalog.create(message.text("name"), message.number("size_bytes"), domain_in(message));
    log::info("created volume {} of {}", message.text("name"), format_size(message.number("size_bytes")));
  } else if (command == "volume-resize") {
    catalog.resize(message.text("name"), message.number("size_bytes"), veto);
    log::info("resized volume {} to {}", message.text("name"), format_size(message.number("size_bytes")));
  } else if (command == "volume-set") {
    catalog.change_policy(
        message.text("name"), [&](format::VolumePolicy& policy) { set_policy(policy, message); }, veto);
    log::info("changed how {} is served", message.text("name"));
    if (message.has("keep")) context.schedule.tend();
  } else if (command == "volume-rename") {
    const std::string name = message.text("name");
    const std::string new_name = message.text("new_name");
    const bool is_short = kind_of(name) == "snapshot" && kind_of(new_name) == "volume";
    claim_name(context, message, is_short ? snapshot_name(volume_part(name), new_name) : new_name, name);
    moved = catalog.rename(name, new_name);
    log::info("renamed volume {} to {}", name, new_name);
  } else if (command == "volume-delete") {
    catalog.remove(message.text("name"), veto);
    log::info("deleted {} {}", kind_of(message.text("name")), message.text("name"));
  } else if (command == "volume-snapshot") {
    take_snapshots(context, message);
  } else if (command == "volume-clone") {
    claim_name(context, message, message.text("new_name"));
    moved = catalog.clone(message.text("name"), message.text("new_name"));
    log::info("cloned {} as {}", message.text("name"), message.text("new_name"));
  } else if (command == "volume-rollback") {
    catalog.roll_back(message.text("name"), veto);
    log::info("rolled back to {}", message.text("name"));
  } else if (command == "vhost-stop") {
    context.vhost.stop(message.text("name"), message.is_true("force"));
    log::info("{} has no vhost-user socket now", message.text("name"));
  } else if (command == "import-finish") {
    moved = catalog.finish_import(message.text("export"), message.number("size_bytes"));
    log::info("finished {}", message.text("export"));
  } else {
    throw Error(ENOTSUP, "\"{}\" is not a command that this sladed knows", printable(command));
  }
  context.vhost.tend();
  return moved ? Json{{"moved_snapshots", *moved}} : Json::object();
}

Json scrub(const Context& context, const Message& message, const Caller& caller) {
  post::ScrubOptions options{.on_progress = progress_reporter(context, message, caller)};
  const auto as_json = [](const post::ScrubReport::Loss& loss) {
    return Json{{"volume", loss.volume}, {"offset", loss.offset}, {"length", loss.length}};
  };
  if (message.is_true("all_losses"))
    options.on_loss = [&](const post::ScrubReport::Loss& loss) {
      caller.send(as_line({{"loss", as_json(loss)}}) + '\n');
    };
  if (message.has("bytes_per_second")) options.bytes_per_second = message.number("bytes_per_second");
  std::unique_lock turn(context.scrubbing, std::defer_lock);
  while (!turn.try_lock_until(std::chrono::system_clock::now() + progress_period)) options.on_progress(0, 0);
  const post::ScrubReport report = context.background.scrub(options);
  Json losses = Json::array();
  for (const post::ScrubReport::Loss& loss : report.losses) losses.push_back(as_json(loss));
  Json totals = Json::array();
  for (const auto& [volume, bytes] : report.lost_bytes)
    totals.push_back({{"volume", volume}, {"bytes", bytes}});
  if (!report.is_sound()) log::error("scrub found damage: {}", report.causes.front());
  return {{"sound", report.is_sound()},
          {"verified_blocks", report.verified_blocks},
          {"damaged_blocks", report.damaged_blocks},
          {"causes", report.causes},
          {"losses", losses},
          {"lost", totals},
          {"cut_short", report.is_cut_short}};
}

std::string send_stats(const Context& context, const Message& message, const Caller& caller) {
  const bool lists_volumes = !message.has("volumes") || message.flag("volumes");
  const Health health = take_health(context, !message.has("commit") || message.flag("commit"));
  BatchedText reply(caller.send);
  reply.add(R"({"result":)");
  write_stats(context.pool, health, lists_volumes, [&](std::string_view piece) { reply.add(piece); });
  return reply.take_rest() + "}";
}

Json optimize(const Context& context, const Message& message, const Caller& caller) {
  const bool is_deep = message.has("deep") && message.flag("deep") && context.background.compresses();
  Json outcome = Json::object();
  if (!context.background.optimize(progress_reporter(context, message, caller),
                                   is_deep ? format::Effort::strong : format::Effort::quick))
    outcome["lacked_room"] = true;
  if (is_deep) outcome["deep"] = true;
  return outcome;
}

Json carry_out(const Context& context, const Message& message, const Caller& caller) {
  Pool& pool = context.pool;
  const std::string command = message.text("command");
  if (command == "volume-info") return describe_volume(context, message);
  if (command == "volume-hang-up")
    return {{"connections", context.hang_up_on_kernel(describe_volume(context, message).at("export"))}};
  if (command == "vhost-start") {
    const std::string path = context.vhost.start(message.text("name"));
    log::info("serving {} over vhost-user on {}", message.text("name"), path);
    return {{"socket", path}};
  }
  if (command == "scrub") return scrub(context, message, caller);
  if (command == "export-begin" || command == "import-begin" || command == "optimize")
    pool.catalog().abandon_unclaimed(std::time(nullptr));
  if (command == "export-begin" || command == "import-begin") context.expect_connection(caller.process);
  if (command == "export-begin") return begin_export(context, message.text("name"));
  if (command == "export-regions") return regions_with_data(context, message.text("export"));
  if (command == "import-begin") {
    claim_name(context, message, message.text("name"));
    return locate_export(context, pool.catalog().begin_import(message.text("name"), domain_in(message)));
  }
  if (command == "optimize") return optimize(context, message, caller);
  if (std::optional<Json> result = carry_out_for_devices(context, message, caller)) return std::move(*result);
  if (std::optional<Json> result = carry_out_for_replication(context, message, caller))
    return std::move(*result);
  return change_volume(context, command, message);
}

}  // namespace

std::string respond(const Context& context, std::string_view request, const Caller& caller) {
  try {
    const Message message(request, caller);
    if (message.text("command") == "stats") return send_stats(context, message, caller);
    return as_line({{"result", carry_out(context, message, caller)}});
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
