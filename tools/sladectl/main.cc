#include <CLI/CLI.hpp>
#include <iostream>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/memory_budget.h"
#include "core/base/text.h"
#include "core/dedup/cache_policy.h"
#include "core/dedup/inline_options.h"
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
#include "tools/sladectl/top.h"
#include "tools/sladectl/transfer/transfer.h"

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
  command.callback([&] { set_policy(given); });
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

  CLI::App* resize = add("resize", "Grow a volume, or shrink one that is not in use", "NAME");
  add_size(resize);
  resize->callback([&] { given.commands().resize_volume(given.name, parse_size(given.size)); });

  add_policy_options(*add("set", "Protect a volume, or limit its speed", "NAME"), given);

  CLI::App* rename = add("rename", "Give a volume another name; its clients keep it", "OLD");
  rename->add_option("NEW", given.new_name, "Its new name")->required()->type_name("");
  rename->callback([&] { given.commands().rename_volume(given.name, given.new_name); });

  CLI::App* snapshot =
      add("snapshot", "Keep a volume's present contents as the read-only export NAME@SNAP", "NAME");
  snapshot->add_option("SNAP", given.new_name, "The snapshot's name")->required()->type_name("");
  snapshot->callback([&] { given.commands().take_snapshot(given.name, given.new_name); });

  CLI::App* clone = add("clone", "Make a volume that starts with a snapshot's contents", "NAME@SNAP");
  clone->add_option("NEW", given.new_name, "The new volume")->required()->type_name("");
  clone->callback([&] { given.commands().clone(given.name, given.new_name); });

  add("rollback", "Give a volume that is not in use the contents of its snapshot", "NAME@SNAP")
      ->callback([&] { given.commands().roll_back(given.name); });

  add("delete", "Delete a volume or a snapshot that is not in use", "NAME")->callback([&] {
    given.commands().delete_volume(given.name);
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
  CLI::App* add = add_command("add", "Add a blank device; a missing file is created");
  add->add_option("--tier", given.tier, "[capacity]")->check(CLI::IsMember({"capacity", "fast"}));
  add->add_option("--kind", given.medium, "[ssd]")->check(CLI::IsMember({"ssd", "hdd"}));
  add->callback(
      [&] { given.commands().add_device(given.name, size_if_given(given.size), given.tier, given.medium); });
  add_command("grow", "Use more of a device; a file is lengthened")->callback([&] {
    given.commands().grow_device(given.name, size_if_given(given.size));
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
  scrub->callback([&] { scrub_pool(given.commands().pool, size_if_given(given.rate), given.json); });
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
  add_monitoring_commands(app, given);
  app.add_subcommand("optimize", "Do all pending background work now, and wait for it")
      ->callback([&] { given.commands().optimize(given.is_deep); })
      ->add_flag("--deep", given.is_deep,
                 "Also compress everything again at the strong level, which is slow");

  add_device_commands(*app.add_subcommand("device", "List, add and grow devices")->require_subcommand(1),
                      given);
  add_transfer_commands(app, given);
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
  return EXIT_SUCCESS;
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
