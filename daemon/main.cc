#include <malloc.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <CLI/CLI.hpp>
#include <csignal>

#include "core/log.h"
#include "daemon/control_protocol.h"
#include "daemon/service.h"

namespace {

constexpr int usage_status = 2;

// Call it before any thread starts: they inherit the signal mask.
sigset_t prepare_process() {
  umask(umask(0) | 007);
  // Freed memory in one arena is no use to another, so many would outgrow the budget.
  mallopt(M_ARENA_MAX, 2);
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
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
  std::string footer = "Settings:";
  for (const std::string_view key : slade::setting_keys()) footer.append("\n  ").append(key);
  app.footer(footer);
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? EXIT_SUCCESS : usage_status;
  }

  const slade::Settings settings = slade::load_settings(config, overrides);
  slade::log::set_level(settings.log_level);
  const sigset_t stop_signals = prepare_process();
  slade::serve_pool(slade::control::pool_directory(pool), settings, [&] {
    int signal = 0;
    while (sigwait(&stop_signals, &signal) == 0 && signal == SIGHUP) {
      slade::log::info("ignoring SIGHUP: settings are read only at start");
    }
  });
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
