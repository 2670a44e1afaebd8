#include "tools/sladectl/attach/keeper.h"

#include <absl/strings/str_replace.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/file.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>

#include <array>
#include <csignal>
#include <fstream>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/io/io_flusher.h"
#include "tools/sladectl/attach/resize.h"
#include "tools/sladectl/attach/spawn.h"
#include "tools/sladectl/attach/time_out.h"

namespace slade::ctl {
namespace {

namespace fs = std::filesystem;

constexpr int milliseconds_between_looks = 2000;
constexpr int milliseconds_between_tries = 100;
constexpr std::chrono::seconds pause_after_failed_resize{30};

// Nothing here may wait for the device's requests, since they may be waiting for this.
class Keeper {
 public:
  Keeper(fs::path pool, Attachment attachment) : pool_(std::move(pool)), attachment_(std::move(attachment)) {}

  void run(int stop_signals) {
    NbdDriver news;
    std::array<pollfd, 2> watched{{{news.watch_links(), POLLIN, 0}, {stop_signals, POLLIN, 0}}};
    bool is_stopping = false;
    set_up_queue();
    while (attachment_.still_exists()) {
      const bool daemon_answers = tend();
      if (is_stopping && try_to_detach(daemon_answers)) return;
      poll(watched.data(), watched.size(),
           is_stopping || reconnections_due_ > 0 ? milliseconds_between_tries : milliseconds_between_looks);
      // The kernel reports a link before it counts it as dead, so one more round follows.
      while (poll(watched.data(), 1, 0) > 0) {
        if (!news.has_lost_link(attachment_.device)) continue;
        reconnections_due_ = 2;
        has_lost_link_ = true;
      }
      signalfd_siginfo signal{};
      if (watched[1].revents != 0 && read(stop_signals, &signal, sizeof signal) > 0) is_stopping = true;
    }
  }

 private:
  void set_up_queue() const {
    const Errand unattended([this] {
      if (is_single_) return attachment_.set_single_time_out(usual_time_out);
      if (attachment_.attribute("queue/max_sectors_kb") > most_request_kib)
        attachment_.set_attribute("queue/max_sectors_kb", most_request_kib);
    });
  }

  // Returns whether the daemon answers.
  bool tend() {
    try {
      const Json volume = attachment_.ask_about_volume(pool_);
      if (const FileDescriptor turn = attachment_.lock(Attachment::Lock::links, LOCK_EX | LOCK_NB)) {
        if (!is_single_) follow_speed(volume);
        if (reconnections_due_ > 0) {
          driver_.reconnect(attachment_.device, attachment_.label(), open_connections(volume, queues_));
          --reconnections_due_;
        }
        follow_size(volume.at("size_bytes"));
      } else {
        // A resize ends connections on purpose, and leaves a time-out of its own.
        daemon_pid_ = 0;
        time_out_ = {};
      }
      if (!std::exchange(last_trouble_, {}).empty())
        log::info("{} is connected again", attachment_.path().string());
      return true;
    } catch (const Error& error) {
      if (error.is(Cause::missing)) {
        attachment_.cut_off(driver_);
        throw Error(ENOENT, "cut off {}: its volume was deleted or rolled back while it was disconnected",
                    attachment_.path().string());
      }
      daemon_pid_ = 0;
      if (std::exchange(last_trouble_, error.what()) != error.what())
        log::warning("{} is waiting: {}", attachment_.path().string(), error.what());
      return false;
    }
  }

  void follow_speed(const Json& volume) {
    const TimeOutChooser::Time now = std::chrono::steady_clock::now();
    const pid_t pid = volume.value("pid", 0);
    const bool is_same_daemon = std::exchange(daemon_pid_, pid) == pid && pid != 0;
    if (std::exchange(has_lost_link_, false) && is_same_daemon && had_links_) chooser_.note_expiry(now);
    had_links_ = reconnections_due_ == 0;
    const std::chrono::seconds wanted = chooser_.choose(time_out_for_limits(volume, queues_), now);
    if (wanted != time_out_) driver_.set_time_out(attachment_.device, attachment_.label(), wanted);
    time_out_ = wanted;
  }

  void follow_size(std::uint64_t size_bytes) {
    if (resize_ && !resize_->has_ended()) return;
    if (const std::optional<Errand> ended = std::exchange(resize_, std::nullopt)) {
      try {
        ended->finish();
      } catch (const Error& error) {
        log::warning("{}", error.what());
        next_try_ = std::chrono::steady_clock::now() + pause_after_failed_resize;
        size_passed_on_ = 0;
      }
    }
    // The device's size is rounded down to its sectors, so the two may differ for good.
    if (size_bytes == attachment_.size_bytes() || size_bytes == size_passed_on_ ||
        std::chrono::steady_clock::now() < next_try_)
      return;
    resize_ = start_resize(pool_, attachment_);
    size_passed_on_ = size_bytes;
  }

  bool try_to_detach(bool daemon_answers) {
    try {
      attachment_.detach(driver_, daemon_answers);
      return true;
    } catch (const Error& error) {
      if (!error.is(Cause::busy)) throw;
      if (!std::exchange(has_said_it_waits_, true)) log::warning("{}; waiting until it is not", error.what());
      return false;
    }
  }

  const fs::path pool_;
  const Attachment attachment_;
  const std::size_t queues_ = attachment_.queues();
  const bool is_single_ = attachment_.has_one_connection();
  NbdDriver driver_;
  int reconnections_due_ = 1;  // nobody may have been watching until now
  bool has_lost_link_ = false;
  bool had_links_ = false;  // at the last look, so that late news of a restart is not taken for slowness
  pid_t daemon_pid_ = 0;
  TimeOutChooser chooser_;
  std::chrono::seconds time_out_{};
  std::optional<Errand> resize_;
  std::uint64_t size_passed_on_ = 0;
  std::chrono::steady_clock::time_point next_try_{};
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
  // In this order, so that it is never taken for a keeper of release 1.
  const FileDescriptor sign_of_release = attachment.lock(Attachment::Lock::later_keepers, LOCK_SH);
  const FileDescriptor sign_of_life = attachment.lock(Attachment::Lock::keepers, LOCK_SH);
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

void renew_keeper(const fs::path& pool, const Attachment& attachment) {
  const std::vector<pid_t> old = attachment.keepers_of_release_1();
  if (attachment.lock(Attachment::Lock::later_keepers, LOCK_EX | LOCK_NB)) start_keeper(pool, attachment);
  for (const pid_t pid : old) {
    std::string words;
    std::getline(std::ifstream(fmt::format("/proc/{}/cmdline", pid)), words);
    // SIGTERM would detach the device.
    if (words.ends_with(fmt::format("--keep{0}{1}{0}", '\0', attachment.path().string()))) kill(pid, SIGKILL);
  }
}

}  // namespace slade::ctl
