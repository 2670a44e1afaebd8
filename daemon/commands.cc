#include "daemon/commands.h"

#include <cstring>
#include <nlohmann/json.hpp>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/pool/pool.h"
#include "core/volume/names.h"
#include "daemon/background_work.h"
#include "daemon/batched_text.h"
#include "daemon/known_clients.h"
#include "daemon/stats_json.h"

namespace slade::control {
namespace {

using Json = nlohmann::ordered_json;

constexpr int most_nesting = 8;
// A parsed value takes many times the memory of its text.
constexpr int most_parts = 1024;
constexpr std::uint64_t least_bandwidth = 64 * kib;
constexpr std::chrono::milliseconds progress_period{200};

class Message {
 public:
  explicit Message(std::string_view line) {
    int parts = 0;
    const auto limit_size = [&parts](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
      if (++parts > most_parts)
        throw Error(EINVAL, "a control message may have {} keys and values", most_parts);
      if (depth > most_nesting) throw Error(EINVAL, "a control message may nest {} deep", most_nesting);
      return true;
    };
    fields_ = Json::parse(line, limit_size, false);
    if (!fields_.is_object()) throw Error(EINVAL, "a control message must be a JSON object on one line");
  }

  [[nodiscard]] bool has(const char* key) const { return fields_.contains(key); }

  [[nodiscard]] bool is_true(const char* key) const { return has(key) && fields_[key] == true; }

  [[nodiscard]] bool flag(const char* key) const {
    if (!has(key) || !fields_[key].is_boolean()) throw Error(EINVAL, "\"{}\" must be true or false", key);
    return fields_[key];
  }

  [[nodiscard]] std::string text(const char* key) const {
    if (!has(key) || !fields_[key].is_string()) throw Error(EINVAL, "the message needs a string \"{}\"", key);
    return fields_[key];
  }

  // For a key with two values, of which the first is the default.
  [[nodiscard]] bool is_second(const char* key, const char* first, const char* second) const {
    if (!has(key) || text(key) == first) return false;
    if (text(key) != second) throw Error(EINVAL, "\"{}\" must be \"{}\" or \"{}\"", key, first, second);
    return true;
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
  return info;
}

void set_policy(format::VolumePolicy& policy, const Message& message) {
  if (message.has("read_only")) policy.is_read_only = message.flag("read_only");
  if (message.has("write_through")) policy.writes_through = message.flag("write_through");
  if (message.has("iops_limit")) policy.iops = message.number("iops_limit");
  if (message.has("bandwidth_limit")) policy.bytes_per_second = message.number("bandwidth_limit");
  if (policy.bytes_per_second > 0 && policy.bytes_per_second < least_bandwidth) {
    throw Error(EINVAL, "a limit of {} bytes a second is below the least, {}; write it like 100M",
                policy.bytes_per_second, format_size(least_bandwidth));
  }
}

// For a name that is about to mean a new volume, or the one that is now called `old_name`.
void claim_name(const Context& context, const Message& message, const std::string& name,
                const std::string& old_name = {}) {
  const Catalog& catalog = context.pool.catalog();
  if (catalog.look_up(name)) return;  // The catalog refuses that.
  const std::optional<Catalog::Listing> taker = catalog.look_up(old_name);
  context.clients.require_unclaimed(name, taker ? std::optional(taker->volume->id()) : std::nullopt,
                                    "use the name " + printable(name), message.is_true("force"));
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
  const Catalog::Veto veto = [&](VolumeId id, const std::string& action) {
    context.pool.failure().require_writable();
    context.clients.require_none_away(id, action, message.is_true("force"));
  };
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
    claim_name(context, message, snapshot_name(message.text("name"), message.text("snapshot")));
    catalog.snapshot(message.text("name"), message.text("snapshot"));
    log::info("took snapshot {}@{}", message.text("name"), message.text("snapshot"));
  } else if (command == "volume-clone") {
    claim_name(context, message, message.text("new_name"));
    moved = catalog.clone(message.text("name"), message.text("new_name"));
    log::info("cloned {} as {}", message.text("name"), message.text("new_name"));
  } else if (command == "volume-rollback") {
    catalog.roll_back(message.text("name"), veto);
    log::info("rolled back to {}", message.text("name"));
  } else if (command == "import-finish") {
    moved = catalog.finish_import(message.text("export"), message.number("size_bytes"));
    log::info("finished {}", message.text("export"));
  } else {
    throw Error(ENOTSUP, "\"{}\" is not a command that this sladed knows", printable(command));
  }
  return moved ? Json{{"moved_snapshots", *moved}} : Json::object();
}

void change_device(const Context& context, const std::string& command, const Message& message) {
  Pool& pool = context.pool;
  DeviceSpec spec{std::filesystem::path(message.text("path")).lexically_normal(), {}};
  if (!spec.path.is_absolute() || spec.path.native().find('\0') != std::string::npos) {
    throw Error(EINVAL, "a device's path must be absolute, and \"{}\" is not", printable(spec.path.native()));
  }
  if (message.has("size_bytes")) spec.size_bytes = message.number("size_bytes");
  if (command == "device-grow") {
    pool.device_changer().grow(spec.path, spec.size_bytes);
  } else {
    if (message.is_second("tier", "capacity", "fast")) spec.tier = format::Tier::fast;
    if (message.is_second("kind", "ssd", "hdd")) spec.medium = format::Medium::hdd;
    if (pool.devices().count() >= context.most_devices)
      throw Error(EMFILE,
                  "there is no file descriptor for another device; restart sladed, with a higher "
                  "LimitNOFILE= or ulimit -n");
    pool.device_changer().add(spec);
  }
  log::info("with device {}, the pool holds up to {}", spec.path.string(),
            format_size(pool.devices().capacity_blocks() * block_bytes));
}

// Tells a client that has asked for it how far a long command has come, and ends the command at a stop.
auto progress_reporter(const BackgroundWork& background, const Message& message, const Caller& caller) {
  return [&, last = std::chrono::steady_clock::now()](std::uint64_t done_bytes,
                                                      std::uint64_t total_bytes) mutable {
    background.require_running();
    const auto now = std::chrono::steady_clock::now();
    if (now - last < progress_period) return;
    last = now;
    if (caller.has_left()) throw Error(ECANCELED, "the client has hung up");
    if (!message.is_true("progress")) return;
    caller.send(as_line({{"progress", {{"done_bytes", done_bytes}, {"total_bytes", total_bytes}}}}) + '\n');
  };
}

Json scrub(const Context& context, const Message& message, const Caller& caller) {
  post::ScrubOptions options{.on_progress = progress_reporter(context.background, message, caller)};
  if (message.has("bytes_per_second")) options.bytes_per_second = message.number("bytes_per_second");
  std::unique_lock turn(context.scrubbing, std::defer_lock);
  while (!turn.try_lock_until(std::chrono::system_clock::now() + progress_period)) options.on_progress(0, 0);
  const post::ScrubReport report = context.background.scrub(options);
  Json losses = Json::array();
  for (const post::ScrubReport::Loss& loss : report.losses) {
    losses.push_back({{"volume", loss.volume}, {"offset", loss.offset}, {"length", loss.length}});
  }
  if (!report.is_sound()) log::error("scrub found damage: {}", report.causes.front());
  return {{"sound", report.is_sound()},
          {"verified_blocks", report.verified_blocks},
          {"damaged_blocks", report.damaged_blocks},
          {"causes", report.causes},
          {"losses", losses},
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
  if (!context.background.optimize(progress_reporter(context.background, message, caller),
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
  if (command == "device-add" || command == "device-grow") {
    change_device(context, command, message);
  } else {
    return change_volume(context, command, message);
  }
  return Json::object();
}

}  // namespace

std::string respond(const Context& context, std::string_view request, const Caller& caller) {
  try {
    const Message message(request);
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
