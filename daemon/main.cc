#include <malloc.h>
#include <sys/stat.h>

#include <CLI/CLI.hpp>
#include <csignal>
#include <iostream>

#include "core/base/log.h"
#include "core/io/io_flusher.h"
#include "core/io/standard_descriptors.h"
#include "daemon/control_protocol.h"
#include "daemon/process_limits.h"
#include "daemon/service.h"
#include "daemon/start_checks.h"

namespace {

constexpr int usage_status = 2;

constexpr const char* packaged_settings = "/etc/slade/slade.toml";

// Call it before any thread starts: they inherit the signal mask.
sigset_t prepare_process() {
  umask(umask(0) | 007);
  // Freed memory in one arena is no use to another, so many would outgrow the budget.
  mallopt(M_ARENA_MAX, 2);
  if (!slade::become_io_flusher()) {
    slade::log::debug("without CAP_SYS_RESOURCE, heavy writing to a /dev/nbdX of this host can stall it");
  }
  // Both then show as errors of the call that met them.
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  static_cast<void>(std::signal(SIGXFSZ, SIG_IGN));
  sigset_t stop_signals;
  sigemptyset(&stop_signals);
  for (const int signal : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&stop_signals, signal);
  pthread_sigmask(SIG_BLOCK, &stop_signals, nullptr);
  return stop_signals;
}

slade::Orders::Order wait_for_signal(const sigset_t& signals, std::chrono::microseconds patience) {
  using Order = slade::Orders::Order;
  const timespec span{patience.count() / 1'000'000, patience.count() % 1'000'000 * 1000};
  const int signal = sigtimedwait(&signals, nullptr, &span);
  if (signal < 0) return Order::none;
  return signal == SIGHUP ? Order::reload : Order::stop;
}

// What the command line says beside the settings.
struct Flags {
  bool takes_over = false;
  bool is_read_only = false;
  bool adopts_devices = false;
  bool accepts_mismatch = false;
  std::vector<std::string> dead_devices;
  std::vector<std::string> failing_devices;

  void add_to(CLI::App& app) {
    CLI::Option* read_only = app.add_flag("--read-only", is_read_only,
                                          "Serve the pool and write nothing to it, even if it has crashed");
    app.add_flag("--take-over", takes_over,
                 "Fence the owner of a pool in Ceph, restore its metadata here, and serve it")
        ->excludes(read_only);
    app.add_flag("--adopt-devices", adopts_devices,
                 "Take the devices over from the pool that this one was copied from, which is gone for good");
    app.add_flag("--accept-mismatch", accepts_mismatch,
                 "As a last resort, use devices that are newer or older than the metadata");
    app.add_option("--without-device", dead_devices,
                   "Open the pool without a device that is dead; what lies on it gives EIO")
        ->type_name("PATH")
        ->allow_extra_args(false);
    app.add_option("--remove-device", failing_devices,
                   "Write no more to a device that is failing, and move its data to the others")
        ->type_name("PATH")
        ->allow_extra_args(false);
  }

  [[nodiscard]] slade::Settings applied_to(slade::Settings settings) const {
    settings.takes_over = takes_over;
    settings.is_read_only = is_read_only;
    settings.devices.adopts_devices = adopts_devices;
    settings.devices.accepts_mismatch = accepts_mismatch;
    const auto whole = [](const std::string& path) {
      return std::filesystem::absolute(path).lexically_normal();
    };
    std::ranges::transform(dead_devices, std::back_inserter(settings.devices.dead), whole);
    std::ranges::transform(failing_devices, std::back_inserter(settings.devices.failing), whole);
    return settings;
  }
};

void check_config(std::optional<std::string> file, const std::vector<std::string>& overrides,
                  const Flags& flags, const std::filesystem::path& pool) {
  if (!file && (overrides.empty() || std::filesystem::exists(packaged_settings))) file = packaged_settings;
  if (!slade::rehearse_start(flags.applied_to(slade::load_settings(file, overrides)), pool))
    slade::log::warning("only root and its owner can also check the settings against pool {}", pool.string());
  std::cout << "The settings are valid.\n";
}

int run(int argc, char** argv) {
  CLI::App app("Serves deduplicated thin volumes over NBD. Manage them with sladectl.", "sladed");
  std::string pool;
  std::optional<std::string> config;
  std::vector<std::string> overrides;
  app.set_version_flag("--version", "sladed " SLADE_VERSION);
  app.add_option("--pool", pool,
                 "The pool; a new or empty directory becomes one [$SLADE_POOL, /var/lib/slade]")
      ->type_name("DIR");
  app.add_option("--config", config, "Settings, in TOML")->type_name("FILE");
  app.add_option("--set", overrides, "One setting, which overrides the file; may be repeated")
      ->type_name("KEY=VALUE")
      ->allow_extra_args(false);
  Flags flags;
  flags.add_to(app);
  std::string file_to_check;
  const CLI::Option* only_checks = app.add_option("--check-config", file_to_check,
                                                  "Check the settings against the pool, changing nothing, "
                                                  "and exit [--config, /etc/slade/slade.toml]")
                                       ->type_name("[FILE]")
                                       ->expected(0, 1);
  std::string footer = "Settings:";
  for (const std::string_view key : slade::setting_keys()) footer.append("\n  ").append(key);
  app.footer(footer);
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? EXIT_SUCCESS : usage_status;
  }

  slade::adapt_to_limits();
  if (only_checks->count() > 0) {
    check_config(file_to_check.empty() ? config : file_to_check, overrides, flags,
                 slade::control::pool_directory(pool));
    return EXIT_SUCCESS;
  }
  const auto read_settings = [&] { return slade::load_settings(config, overrides); };
  const slade::Settings settings = flags.applied_to(read_settings());
  slade::log::set_level(settings.log_level);
  const sigset_t signals = prepare_process();
  slade::serve_pool(slade::control::pool_directory(pool), settings, slade::supervisor::take_sockets(),
                    {[&](std::chrono::microseconds patience) { return wait_for_signal(signals, patience); },
                     read_settings});
  return EXIT_SUCCESS;
}

}  // namespace

int main(int argc, char** argv) {
  slade::occupy_standard_descriptors();
  try {
    return run(argc, argv);
  } catch (const std::exception& error) {
    slade::log::write(slade::log::Level::error, error.what());
    return EXIT_FAILURE;
  }
}
