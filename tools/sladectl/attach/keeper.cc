#include "tools/sladectl/attach/keeper.h"

#include <absl/strings/str_replace.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>

#include <array>
#include <csignal>
#include <nlohmann/json.hpp>

#include "core/error.h"
#include "core/io/io_flusher.h"
#include "core/log.h"
#include "tools/sladectl/attach/spawn.h"

namespace slade::ctl {
namespace {

namespace fs = std::filesystem;

constexpr int milliseconds_between_looks = 2000;
constexpr int milliseconds_between_tries = 100;

class Keeper {
 public:
  Keeper(fs::path pool, Attachment attachment) : pool_(std::move(pool)), attachment_(std::move(attachment)) {}

  void run(int stop_signals) {
    NbdDriver news;
    std::array<pollfd, 2> watched{{{news.watch_links(), POLLIN, 0}, {stop_signals, POLLIN, 0}}};
    bool is_stopping = false;
    while (attachment_.still_exists()) {
      const bool daemon_answers = tend();
      if (is_stopping && try_to_detach(daemon_answers)) return;
      poll(watched.data(), watched.size(),
           is_stopping || reconnections_due_ > 0 ? milliseconds_between_tries : milliseconds_between_looks);
      // The kernel reports a link before it counts it as dead, so one more round follows.
      while (poll(watched.data(), 1, 0) > 0)
        reconnections_due_ = news.has_lost_link(attachment_.device) ? 2 : reconnections_due_;
      signalfd_siginfo signal{};
      if (watched[1].revents != 0 && read(stop_signals, &signal, sizeof signal) > 0) is_stopping = true;
    }
  }

 private:
  // Returns whether the daemon answers.
  bool tend() {
    try {
      const Json volume = attachment_.ask_about_volume(pool_);
      if (reconnections_due_ > 0) {
        driver_.reconnect(attachment_.device, attachment_.label(), open_connections(volume, connections_));
        --reconnections_due_;
      }
      attachment_.follow_size(driver_, volume);
      if (!std::exchange(last_trouble_, {}).empty())
        log::info("{} is connected again", attachment_.path().string());
      return true;
    } catch (const Error& error) {
      if (error.code() == ENOENT) {
        attachment_.cut_off(driver_);
        throw Error(ENOENT, "cut off {}: its volume was deleted or rolled back while it was disconnected",
                    attachment_.path().string());
      }
      if (std::exchange(last_trouble_, error.what()) != error.what())
        log::warning("{} is waiting: {}", attachment_.path().string(), error.what());
      return false;
    }
  }

  bool try_to_detach(bool daemon_answers) {
    try {
      attachment_.detach(driver_, daemon_answers);
      return true;
    } catch (const Error& error) {
      if (error.code() != EBUSY) throw;
      if (!std::exchange(has_said_it_waits_, true)) log::warning("{}; waiting until it is not", error.what());
      return false;
    }
  }

  const fs::path pool_;
  const Attachment attachment_;
  const std::size_t connections_ = static_cast<std::size_t>(
      std::distance(fs::directory_iterator(fmt::format("/sys/block/nbd{}/mq", attachment_.device)),
                    fs::directory_iterator()));
  NbdDriver driver_;
  int reconnections_due_ = 1;  // nobody may have been watching until now
  std::string last_trouble_;
  bool has_said_it_waits_ = false;
};

bool start_as_unit(const std::vector<std::string>& command, const Attachment& attachment) {
  std::vector<std::string> words{"systemd-run", "--collect",
                                 fmt::format("--unit=slade-nbd{}-{}", attachment.device, getpid()),
                                 "--description=SLADE volume " + attachment.name};
  // As in slade-volume@.service, but never restarted: a new process would attach what has been detached.
  for (const char* property :
       {"Type=notify", "DefaultDependencies=no", "After=sladed.service", "Before=shutdown.target",
        "Conflicts=shutdown.target", "IgnoreOnIsolate=yes", "TimeoutStopSec=5min", "OOMScoreAdjust=-1000"}) {
    words.insert(words.end(), {"--property", property});
  }
  for (const std::string& word : command) words.push_back(absl::StrReplaceAll(word, {{"$", "$$"}}));
  return run_quietly(std::move(words));
}

}  // namespace

void keep(const fs::path& pool, const Attachment& attachment) {
  become_io_flusher();
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : {SIGTERM, SIGINT}) sigaddset(&signals, signal);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  const FileDescriptor stop_signals(signalfd(-1, &signals, SFD_CLOEXEC));
  if (!stop_signals) throw Error::system(errno, "cannot watch for signals");
  Keeper keeper(pool, attachment);
  sd_notify(0, "READY=1");
  keeper.run(stop_signals.get());
}

void start_keeper(const fs::path& pool, const Attachment& attachment) {
  const std::vector<std::string> command{fs::read_symlink("/proc/self/exe"),
                                         "--pool",
                                         fs::absolute(pool),
                                         "attach",
                                         "--keep",
                                         attachment.path()};
  if (sd_booted() > 0 && start_as_unit(command, attachment)) return;
  if (spawn_detached(command) < 0)
    throw Error::system(errno, "cannot start the process that reconnects {}", attachment.path().string());
}

}  // namespace slade::ctl
