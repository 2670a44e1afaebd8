#include <malloc.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <CLI/CLI.hpp>
#include <csignal>
#include <iostream>

#include "core/io/io_flusher.h"
#include "core/log.h"
#include "daemon/control_protocol.h"
#include "daemon/service.h"

namespace {

constexpr int usage_status = 2;

constexpr const char* packaged_settings = "/etc/slade/slade.toml";

// Call it before any thread starts: they inherit the signal mask.
sigset_t prepare_process() {
  umask(umask(0) | 007);
  // Freed memory in one arena is no use to another, so many would outgrow the budget.
  mallopt(M_ARENA_MAX, 2);
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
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

void check_config(std::optional<std::string> file, const std::vector<std::string>& overrides) {
  if (!file && (overrides.empty() || std::filesystem::exists(packaged_settings))) file = packaged_settings;
  const slade::Settings settings = slade::load_settings(file, overrides);
  slade::check_settings(settings);
  slade::Tenants().load(settings.tls, settings.access);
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
  bool takes_over = false;
  app.add_flag("--take-over", takes_over,
               "Fence the owner of a pool in Ceph, restore its metadata here, and serve it");
  std::string file_to_check;
  const CLI::Option* only_checks =
      app.add_option(
             "--check-config", file_to_check,
             "Check the settings and exit, without touching the pool [--config, /etc/slade/slade.toml]")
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

  if (only_checks->count() > 0) {
    check_config(file_to_check.empty() ? config : file_to_check, overrides);
    return EXIT_SUCCESS;
  }
  const auto read_settings = [&] { return slade::load_settings(config, overrides); };
  slade::Settings settings = read_settings();
  settings.takes_over = takes_over;
  slade::log::set_level(settings.log_level);
  const sigset_t signals = prepare_process();
  slade::serve_pool(slade::control::pool_directory(pool), settings, slade::supervisor::take_sockets(),
                    {[&](std::chrono::microseconds patience) { return wait_for_signal(signals, patience); },
                     read_settings});
  return EXIT_SUCCESS;
}

}  // namespace

int main(int argc, char** argv) {
  try {
    return run(argc, argv);
  } catch (const std::exception& error) {
    slade::log::write(slade::log::Level::error, error.what());
    return EXIT_FAILURE;
  }
}
