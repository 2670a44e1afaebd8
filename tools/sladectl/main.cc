#include <CLI/CLI.hpp>
#include <iostream>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/memory_budget.h"
#include "core/base/text.h"
#include "core/dedup/cache_policy.h"
#include "core/dedup/inline_options.h"
#include "core/format/lineage.h"
#include "core/io/standard_descriptors.h"
#include "core/volume/names.h"
#include "daemon/control_protocol.h"
#include "tools/sladectl/attach/attach.h"
#include "tools/sladectl/daemon_client.h"
#include "tools/sladectl/estimate/estimate.h"
#include "tools/sladectl/health_commands.h"
#include "tools/sladectl/image/formats.h"
#include "tools/sladectl/pool_commands.h"
#include "tools/sladectl/replay/replay.h"
#include "tools/sladectl/replica/replicate.h"
#include "tools/sladectl/replica/serve.h"
#include "tools/sladectl/replica/stream_commands.h"
#include "tools/sladectl/top.h"
#include "tools/sladectl/transfer/transfer.h"
#include "tools/sladectl/volume_info.h"

namespace slade::ctl {
namespace {

constexpr int usage_status = 2;

// What the command line says. A command's callback runs after all of it has been read.
struct Arguments {
  std::string pool;
  bool json = false;
  bool yes = false;
  bool force = false;
  std::string name;
  std::string new_name;
  std::string size;
  std::string domain{default_domain};
  bool repair = false;
  bool is_deep = false;
  bool discard_lost = false;
  bool adopts_devices = false;
  std::string rate;
  std::string tier = "capacity";
  std::vector<std::string> files;
  std::string location;
  ImageOptions image;
  std::optional<bool> read_only;
  std::optional<bool> write_through;
  std::optional<std::uint64_t> iops;
  std::optional<std::string> keep;
  std::optional<std::string> new_domain;
  PeerOptions peer;
  SendOptions send;
  bool only_receives = false;
  int status = EXIT_SUCCESS;
  AttachOptions attach;
  TopOptions top;
  unsigned patience_seconds = 15;
  ReplayOptions replay;
  std::string cache = std::to_string(MemoryBudget::divide(MemoryBudget::default_total).fingerprint_cache);
  std::string threshold = "adaptive";
  std::string medium = "ssd";

  [[nodiscard]] PoolCommands commands() const { return {control::pool_directory(pool), json, yes, force}; }
};

// Makes a value that `check` refuses a mistake in usage.
template <class Check>
CLI::Validator passing(Check check) {
  const auto problem_with = [check](const std::string& text) {
    try {
      check(text);
      return std::string();
    } catch (const Error& error) {
      return std::string(error.what());
    }
  };
  return {problem_with, ""};
}

void set_policy(const Arguments& given) {
  Json request{{"command", "volume-set"}, {"name", given.name}};
  if (given.read_only) request["read_only"] = *given.read_only;
  if (given.write_through) request["write_through"] = *given.write_through;
  if (given.iops) request["iops_limit"] = *given.iops;
  if (!given.rate.empty()) request["bandwidth_limit"] = parse_size(given.rate);
  if (given.keep) request["keep"] = *given.keep;
  if (request.size() == 2) throw CLI::RequiredError("Something to set");
  prepare_attached_device(given.commands().pool, request);
  given.commands().change(request);
}

void add_policy_options(CLI::App& command, Arguments& given) {
  const auto add_pair = [&](std::optional<bool>& value, const char* on, const char* effect, const char* off) {
    CLI::Option* first = command.add_flag_callback(
        on, [&value] { value = true; }, effect);
    command
        .add_flag_callback(
            off, [&value] { value = false; }, "The opposite")
        ->excludes(first);
  };
  add_pair(given.read_only, "--read-only", "Refuse all changes", "--writable");
  add_pair(given.write_through, "--write-through", "Commit each change before it is answered",
           "--write-back");
  command.add_option("--iops", given.iops, "Requests a second; 0 is no limit")
      ->type_name("N")
      ->check(CLI::Range(0, 100'000'000).description(""));
  command.add_option("--bandwidth", given.rate, "Bytes read and written a second; 0 is no limit")
      ->type_name("SIZE")
      ->check(passing(parse_size));
  command
      .add_option("--keep", given.keep,
                  "Take snapshots by schedule, and keep so many, as in "
                  "hourly=24,daily=7,weekly=4,monthly=12; none ends them")
      ->type_name("RULES")
      ->check(passing(format::Retention::parse));
  command.callback([&] { set_policy(given); });
}

void add_snapshot_command(CLI::App& volume, Arguments& given) {
  CLI::App* command =
      volume.add_subcommand("snapshot", "Keep a volume's present contents as the read-only export NAME@SNAP");
  command
      ->add_option("NAME", given.name, "The volume, or several with commas, which are taken at one instant")
      ->required()
      ->type_name("");
  const CLI::Option* own_word =
      command->add_option("SNAP", given.new_name, "The snapshot's name, unless it follows NAME and an @")
          ->type_name("");
  command->callback([&given, own_word] {
    if (own_word->count() > 0) return given.commands().take_snapshot(given.name, given.new_name);
    const std::size_t sign = given.name.find('@');
    if (sign == std::string::npos) throw CLI::RequiredError("SNAP");
    given.commands().take_snapshot(given.name.substr(0, sign), given.name.substr(sign + 1));
  });
}

void add_volume_commands(CLI::App& volume, Arguments& given) {
  const auto add = [&](const char* name, const char* description, const char* volume_argument) {
    CLI::App* command = volume.add_subcommand(name, description);
    command->add_option(volume_argument, given.name, "The volume")->required()->type_name("");
    return command;
  };
  const auto add_size = [&](CLI::App* command) {
    command->add_option("SIZE", given.size, "Such as 20G; units are binary")
        ->required()
        ->type_name("")
        ->check(passing(parse_size));
  };

  CLI::App* create = add("create", "Make a thin volume", "NAME");
  add_size(create);
  create->add_option("--domain", given.domain, "Share blocks only with the volumes of this domain")
      ->type_name("NAME");
  create->callback([&] { given.commands().create_volume(given.name, parse_size(given.size), given.domain); });

  CLI::App* list = volume.add_subcommand("list", "Show the volumes");
  list->add_flag("--json", given.json, "Print JSON");
  list->callback([&] { given.commands().list_volumes(); });

  add("info", "Show one volume, and how to give it to QEMU or libvirt", "NAME")
      ->callback([&] { show_volume(given.commands().pool, given.name, given.json); })
      ->add_flag("--json", given.json, "Print JSON");

  CLI::App* resize = add("resize", "Grow a volume, or shrink one that is not in use", "NAME");
  add_size(resize);
  resize->callback([&] { given.commands().resize_volume(given.name, parse_size(given.size)); });

  add_policy_options(*add("set", "Protect a volume, limit its speed, or schedule its snapshots", "NAME"),
                     given);

  CLI::App* rename = add("rename", "Give a volume another name; its clients keep it", "OLD");
  rename->add_option("NEW", given.new_name, "Its new name")->required()->type_name("");
  rename->callback([&] { given.commands().rename_volume(given.name, given.new_name); });

  add_snapshot_command(volume, given);

  CLI::App* clone = add("clone", "Make a volume that starts with a snapshot's contents", "NAME@SNAP");
  clone->add_option("NEW", given.new_name, "The new volume")->required()->type_name("");
  clone->callback([&] { given.commands().clone(given.name, given.new_name); });

  add("rollback", "Give a volume that is not in use the contents of its snapshot", "NAME@SNAP")
      ->callback([&] { given.commands().roll_back(given.name); });

  add("delete", "Delete a volume or a snapshot that is not in use", "NAME")->callback([&] {
    given.commands().delete_volume(given.name);
  });
}

void add_vhost_commands(CLI::App& vhost, Arguments& given) {
  const auto add = [&](const char* name, const char* description) {
    CLI::App* command = vhost.add_subcommand(name, description);
    command->add_option("NAME", given.name, "A volume or a snapshot")->required()->type_name("");
    return command;
  };
  add("start", "Give a volume a vhost-user-blk socket, and print its path")->callback([&] {
    const Json result = given.commands().change({{"command", "vhost-start"}, {"name", given.name}});
    std::cout << result.at("socket").get<std::string>() << '\n';
  });
  add("stop", "Close the socket of a volume that no guest is using")->callback([&] {
    given.commands().change({{"command", "vhost-stop"}, {"name", given.name}});
  });
}

std::optional<std::uint64_t> size_if_given(const std::string& text) {
  return text.empty() ? std::nullopt : std::optional(parse_size(text));
}

void add_device_commands(CLI::App& device, Arguments& given) {
  CLI::App* list = device.add_subcommand("list", "Show the devices");
  list->add_flag("--json", given.json, "Print JSON");
  list->callback([&] { given.commands().list_devices(); });

  const auto add_command = [&](const char* name, const char* description) {
    CLI::App* command = device.add_subcommand(name, description);
    command->add_option("PATH", given.name, "A block device or a file")->required()->type_name("");
    command->add_option("SIZE,--size", given.size, "How much of it to use [all]")
        ->type_name("")
        ->check(passing(parse_size));
    return command;
  };
  CLI::App* add = add_command(
      "add", "Add a blank device, or take back one that is leaving or missing; a missing file is created");
  add->add_option("--tier", given.tier, "[capacity]")->check(CLI::IsMember({"capacity", "fast"}));
  add->add_option("--kind", given.medium, "[ssd]")->check(CLI::IsMember({"ssd", "hdd"}));
  add->callback(
      [&] { given.commands().add_device(given.name, size_if_given(given.size), given.tier, given.medium); });
  add_command("grow", "Use more of a device; a file is lengthened")->callback([&] {
    given.commands().grow_device(given.name, size_if_given(given.size));
  });

  const auto add_departure = [&](const char* name, const char* description) {
    CLI::App* command = device.add_subcommand(name, description);
    command->add_option("PATH", given.name, "The device that is to leave")->required()->type_name("");
    command->add_flag("--discard-lost", given.discard_lost,
                      "Let it go even if some blocks cannot be read; they stay damaged");
    return command;
  };
  add_departure("remove", "Move a device's data to the others, and let it go")->callback([&] {
    given.commands().remove_device(given.name, given.discard_lost);
  });
  CLI::App* replace = add_departure("replace", "Add a blank device, and remove the one that it replaces");
  replace->add_option("NEW-PATH", given.new_name, "A block device or a file; a missing file is created")
      ->required()
      ->type_name("");
  replace
      ->add_option("SIZE,--size", given.size,
                   "How much of it to use [all, or for a new file as much as of the old]")
      ->type_name("")
      ->check(passing(parse_size));
  replace->callback([&] {
    given.commands().replace_device(given.name, given.new_name, size_if_given(given.size),
                                    given.discard_lost);
  });
}

CLI::Option* add_remote_shell_option(CLI::App& command, Arguments& given) {
  return command.add_option("--rsh", given.peer.remote_shell, "What runs sladectl on the other host [ssh]")
      ->type_name("COMMAND");
}

void add_replication_commands(CLI::App& app, Arguments& given) {
  const auto add_rate = [&](CLI::App* command) {
    command->add_option("--rate", given.rate, "The most bytes to send a second [no limit]")
        ->type_name("SIZE")
        ->check(passing(parse_size));
  };
  CLI::App* copy =
      app.add_subcommand("replicate", "Copy a snapshot to another pool, sending only what that lacks");
  copy->add_option("NAME", given.name, "A snapshot, or a volume of which one is taken first")
      ->required()
      ->type_name("");
  copy->add_option("DESTINATION", given.peer.destination,
                   "The directory of a running pool, or [USER@]HOST:DIRECTORY")
      ->required()
      ->type_name("");
  add_remote_shell_option(*copy, given);
  add_rate(copy);
  copy->add_flag("--json", given.json, "Print JSON");
  copy->callback([&] {
    given.peer.bytes_per_second = size_if_given(given.rate).value_or(0);
    replicate(given.commands(), given.name, given.peer);
  });

  CLI::App* send = app.add_subcommand("send", "Write a snapshot, or its changes since another, as a stream");
  send->add_option("NAME@SNAP", given.name, "The snapshot")->required()->type_name("");
  send->add_option("FILE", given.location, "A file or a pipe; - is standard output")
      ->required()
      ->type_name("");
  send->add_option("--since", given.send.since, "An earlier snapshot, which the receiver has")
      ->type_name("SNAP");
  send->add_option("--format", given.send.format, "[slade]")->check(CLI::IsMember({"slade", "rbd-diff"}));
  add_rate(send);
  send->callback([&] {
    given.send.bytes_per_second = size_if_given(given.rate).value_or(0);
    send_snapshot(given.commands(), given.name, given.location, given.send);
  });

  CLI::App* receive =
      app.add_subcommand("receive", "Make or update a replica from a stream of send or of rbd export-diff");
  receive->add_option("NAME", given.name, "The replica; NAME@SNAP also names its new snapshot")
      ->required()
      ->type_name("");
  receive->add_option("FILE", given.location, "A file or a pipe; - is standard input")
      ->required()
      ->type_name("");
  receive->add_option("--domain", given.new_domain, "For a new replica [the stream's]")->type_name("NAME");
  receive->callback(
      [&] { receive_snapshot(given.commands(), given.name, given.location, given.new_domain); });

  CLI::App* serve =
      app.add_subcommand("serve", "The far end of replicate and scrub --heal-from, which run it themselves");
  serve->add_flag("--receive-only", given.only_receives, "Give out no data; for an ssh key that is confined");
  serve->callback([&] {
    given.status = serve_peer(given.commands().pool, given.only_receives) ? EXIT_SUCCESS : EXIT_FAILURE;
  });
}

void add_scratch_option(CLI::App& command, ImageOptions& image) {
  command
      .add_option("--scratch", image.scratch,
                  "For an image that must be held whole first [$TMPDIR, /var/tmp]")
      ->type_name("DIR");
}

void add_reading_options(CLI::App& command, ImageOptions& image) {
  command
      .add_option("--format", image.format,
                  "raw takes the bytes as they are; qcow2, vmdk, vhd and so on also let an "
                  "image use other files [found from the contents]")
      ->type_name("F");
  command.add_option("--disk", image.disk, "The name or number of one of an archive's disks")
      ->type_name("NAME");
  add_scratch_option(command, image);
}

void add_transfer_commands(CLI::App& app, Arguments& given) {
  const auto add = [&](const char* name, const char* description, const char* volume, const char* location) {
    CLI::App* command = app.add_subcommand(name, description);
    command->add_option("NAME", given.name, volume)->required()->type_name("");
    command->add_option("FILE", given.location, location)->required()->type_name("");
    return command;
  };
  CLI::App* in = add("import", "Make a volume from a disk image", "The new volume",
                     "A file, block device, pipe or NBD URI; - is standard input");
  add_reading_options(*in, given.image);
  in->add_option("--domain", given.domain, "As for volume create")->type_name("NAME");
  in->callback(
      [&] { import_volume(given.commands(), given.name, given.location, given.image, given.domain); });

  CLI::App* out = add("export", "Write a volume out as a disk image", "A volume or a snapshot",
                      "A file, block device, pipe or NBD URI; - is standard output");
  out->add_option("--format", given.image.format, "raw, qcow2, vmdk, vhd, vhdx or vdi [raw]")
      ->type_name("F")
      ->check(passing(written_format));
  add_scratch_option(*out, given.image);
  out->callback([&] { export_volume(given.commands(), given.name, given.location, given.image); });
}

void add_attach_commands(CLI::App& app, Arguments& given) {
  AttachOptions& options = given.attach;
  CLI::App* attach = app.add_subcommand(
      "attach", "Make a volume or a snapshot a block device of this host, and print the device");
  attach->add_option("NAME", options.name, "The volume")->required()->type_name("");
  attach->add_option("DEVICE", options.device, "/dev/nbdX [a free one]")
      ->type_name("")
      ->check(passing(parse_device));
  attach->add_option("--sector-size", options.sector_bytes, "[512]")
      ->check(CLI::IsMember({512, 1024, 2048, 4096}));
  attach->add_option("--connections", options.connections, "[1]")->check(CLI::Range(1, 16));
  attach->add_flag("--read-only", options.is_read_only, "Refuse writes to the device");
  attach->add_flag("--foreground", options.stays_in_foreground,
                   "Keep the device connected from this process, and detach it on SIGTERM");
  attach->add_flag("--unit-instance", options.is_unit_instance,
                   "NAME is systemd's %I, in which a \"-\" may have become \"/\"");
  attach->add_flag("--keep", options.only_keeps)->group("");
  attach->callback([&] { attach_volume(given.commands().pool, options); });

  CLI::App* detach = app.add_subcommand("detach", "Remove a block device that is not in use");
  detach->add_option("NAME", given.name, "The volume, or its /dev/nbdX")->required()->type_name("");
  detach->callback([&] { detach_volume(given.commands().pool, given.name); });
}

void add_monitoring_commands(CLI::App& app, Arguments& given) {
  CLI::App* stats = app.add_subcommand("stats", "Show space, savings and backlog");
  stats->add_flag("--json", given.json, "Print JSON");
  stats->callback([&] { given.commands().show_stats(); });

  CLI::App* status =
      app.add_subcommand("status", "Say whether the pool needs attention; the exit status is 0 if not");
  status->add_flag("--json", given.json, "Print JSON");
  status->add_option("--timeout", given.patience_seconds, "Seconds to wait for sladed [15]")
      ->type_name("N")
      ->check(CLI::Range(1, 3600).description(""));
  status->callback(
      [&] { show_status(given.commands().pool, std::chrono::seconds(given.patience_seconds), given.json); });

  CLI::App* top = app.add_subcommand("top", "Watch the busiest volumes; q ends it");
  top->add_option("-d,--interval", given.top.interval_seconds, "Seconds between screens [1]")
      ->type_name("S")
      ->check(CLI::Range(0.1, 3600.0).description(""));
  top->add_option("-n,--count", given.top.screens, "How many screens [no end on a terminal, else 1]")
      ->type_name("N")
      ->check(CLI::PositiveNumber.description(""));
  top->callback([&] { show_top(given.commands().pool, given.top); });
}

void add_estimate_command(CLI::App& app, Arguments& given) {
  CLI::App* command =
      app.add_subcommand("estimate", "Show what a pool would save on disk images; needs no pool");
  command->add_option("FILE", given.files, "Images, as for import")->required()->type_name("");
  add_reading_options(*command, given.image);
  command->add_flag("--json", given.json, "Print JSON");
  command->callback([&] { estimate(given.files, given.image, given.json); });
}

void add_health_commands(CLI::App& app, Arguments& given) {
  CLI::App* check =
      app.add_subcommand("check", "Audit a stopped pool's maps, counts, forwards, allocation and index");
  CLI::Option* repair = check->add_flag("--repair", given.repair, "Rebuild all that can be derived");
  check->add_flag("--discard-lost", given.discard_lost, "Also turn what cannot be derived into holes")
      ->needs(repair);
  check->add_flag("--adopt-devices", given.adopts_devices, "As for sladed")->needs(repair);
  check->callback([&] { given.commands().check(given.repair, given.discard_lost, given.adopts_devices); });

  CLI::App* scrub = app.add_subcommand("scrub", "Verify every stored block of a running pool");
  scrub->add_option("--rate", given.rate, "Bytes a second; 0 is no limit [64M while guests are active]")
      ->type_name("SIZE")
      ->check(passing(parse_size));
  scrub->add_flag("--json", given.json, "Print JSON");
  CLI::Option* heals = scrub
                           ->add_option("--heal-from", given.peer.destination,
                                        "Fetch damaged blocks from another pool, named as for replicate")
                           ->type_name("DESTINATION");
  add_remote_shell_option(*scrub, given)->needs(heals);
  scrub->callback([&given, heals] {
    scrub_pool(given.commands().pool, size_if_given(given.rate),
               heals->count() > 0 ? std::optional(given.peer) : std::nullopt, given.json);
  });
}

void add_replay_command(CLI::App& app, Arguments& given) {
  CLI::App* command = app.add_subcommand("replay", "Compare cache policies on FIU traces; needs no daemon");
  const std::vector<std::string> policies(cache_policy_names().begin(), cache_policy_names().end());
  command->add_option("TRACE", given.replay.traces, "A file for each stream; - is standard input")
      ->required()
      ->type_name("");
  command->add_option("--policy", given.replay.policies, "One policy, or several with commas [all]")
      ->type_name("P")
      ->delimiter(',')
      ->allow_extra_args(false)
      ->transform(CLI::IsMember(policies, CLI::ignore_case));
  command->add_option("--cache", given.cache, "As inline.cache [its default]")
      ->type_name("SIZE")
      ->check(passing(parse_size));
  command->add_option("--threshold", given.threshold, "As inline.threshold [adaptive]")
      ->type_name("N")
      ->check(passing(parse_threshold));
  command
      ->add_option("--rule", given.replay.rule, "How runs of duplicates are judged [all as the first policy]")
      ->type_name("RULE")
      ->transform(CLI::IsMember({"capped", "plain", "own"}, CLI::ignore_case));
  command->add_option("--medium", given.medium, "What the pool would be on [ssd]")
      ->type_name("KIND")
      ->check(CLI::IsMember({"ssd", "hdd"}));
  command->add_flag("--json", given.replay.json, "Print JSON");
  command->callback([&] {
    given.replay.cache_bytes = parse_size(given.cache);
    given.replay.threshold = parse_threshold(given.threshold);
    given.replay.medium = given.medium == "hdd" ? format::Medium::hdd : format::Medium::ssd;
    replay(given.replay);
  });
}

int run(int argc, char** argv) {
  CLI::App app("Manages a SLADE pool.", "sladectl");
  Arguments given;
  app.fallthrough()->require_subcommand(1);
  app.set_version_flag("--version", "sladectl " SLADE_VERSION);
  app.add_option("--pool", given.pool, "The pool [$SLADE_POOL, /var/lib/slade]")->type_name("DIR");
  app.add_flag("-y,--yes", given.yes, "Do not ask before destroying data");
  app.add_flag("--force", given.force, "Disregard a client that has lost its connection and may come back");

  add_volume_commands(*app.add_subcommand("volume", "Create, list and change volumes")->require_subcommand(1),
                      given);
  add_attach_commands(app, given);
  add_vhost_commands(
      *app.add_subcommand("vhost", "Serve volumes to QEMU through shared memory")->require_subcommand(1),
      given);
  add_monitoring_commands(app, given);
  app.add_subcommand("optimize", "Do all pending background work now, and wait for it")
      ->callback([&] { given.commands().optimize(given.is_deep); })
      ->add_flag("--deep", given.is_deep,
                 "Also compress everything again at the strong level, which is slow");

  add_device_commands(
      *app.add_subcommand("device", "List, add, grow, remove and replace devices")->require_subcommand(1),
      given);
  add_transfer_commands(app, given);
  add_replication_commands(app, given);
  add_health_commands(app, given);
  add_estimate_command(app, given);
  add_replay_command(app, given);

  try {
    app.parse(argc, argv);
  } catch (const CLI::RequiredError& error) {
    // CLI11 says only that a command is required, even when the trouble is a misspelt one.
    const std::vector<std::string> unknown = app.remaining(true);
    if (!unknown.empty())
      std::cerr << "sladectl: \"" << printable(unknown.front()) << "\" is not understood here\n";
    std::cerr << "sladectl: " << error.what() << "\n\n" << app.help();
    return usage_status;
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? EXIT_SUCCESS : usage_status;
  }
  if (!std::cout.flush()) throw Error(EIO, "cannot write to standard output");
  return given.status;
}

}  // namespace
}  // namespace slade::ctl

int main(int argc, char** argv) {
  slade::occupy_standard_descriptors();
  try {
    return slade::ctl::run(argc, argv);
  } catch (const std::exception& error) {
    std::cerr << "sladectl: " << slade::printable(error.what()) << '\n';
    return EXIT_FAILURE;
  }
}
