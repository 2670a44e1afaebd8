#include "tools/sladectl/attach/resize.h"

#include <sys/file.h>
#include <sys/utsname.h>

#include <future>
#include <nlohmann/json.hpp>
#include <thread>

#include "core/io/io_flusher.h"
#include "tools/sladectl/attach/relay.h"
#include "tools/sladectl/attach/time_out.h"

// To change a size, Linux 6.12 waits for all of the device's requests, and holds meanwhile the lock that
// every device needs for a new connection. A connection that died then could never be replaced. So a Relay
// takes the daemon's place until the size has changed.
namespace slade::ctl {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

// For the kernel to notice a closed socket, or for a thread to get into its system call.
constexpr auto moment = 50ms;
constexpr int most_tries_to_take_over = 100;
// With several connections, a time-out would end one of the relay's. It is finite in case this is killed.
constexpr std::chrono::seconds time_out_with_relay = 1h;

// Vendors carry newer block layers under older numbers, so only the one series is trusted.
bool kernel_resizes_without_waiting() {
  utsname kernel{};
  return uname(&kernel) == 0 && std::string_view(kernel.release).starts_with("6.1.");
}

// Unlike std::async's, this future can be dropped while the work is blocked.
std::future<void> in_background(std::function<void()> work) {
  std::packaged_task<void()> task(std::move(work));
  std::future<void> done = task.get_future();
  std::thread(std::move(task)).detach();
  return done;
}

bool is_ready(const std::future<void>& work) {
  return work.wait_for(0s) == std::future_status::ready;
}

class Resize {
 public:
  Resize(fs::path pool, Attachment attachment) : pool_(std::move(pool)), attachment_(std::move(attachment)) {}

  void run() {
    // Such a keeper resizes the device unasked, and ending its connections meanwhile would be the deadlock.
    while (!attachment_.keepers_of_release_1().empty()) {
      if (ask_for_size() == attachment_.size_bytes()) return;
      std::this_thread::sleep_for(4 * moment);
    }
    const FileDescriptor turn = attachment_.lock(Attachment::Lock::links, LOCK_EX);
    const std::uint64_t size_bytes = ask_for_size();
    if (size_bytes == attachment_.size_bytes()) return;
    if (kernel_resizes_without_waiting())
      return driver_.resize(attachment_.device, attachment_.label(), size_bytes);
    std::exception_ptr failure;
    try {
      resize_behind_relay(size_bytes);
    } catch (const Error&) {
      failure = std::current_exception();
      if (is_single_) set_single_time_out(usual_time_out).wait_for(moment);
    }
    connect_to_daemon();
    if (failure) std::rethrow_exception(failure);
  }

 private:
  std::uint64_t ask_for_size() {
    volume_ = ask_patiently("volume-info");
    return volume_.at("size_bytes").get<std::uint64_t>() / sector_bytes_ * sector_bytes_;
  }

  Json ask_patiently(const char* command) const {
    for (;; std::this_thread::sleep_for(2 * moment)) {
      if (!attachment_.still_exists())
        throw Error(ENODEV, "{} has been detached", attachment_.path().string());
      try {
        return attachment_.ask_about_volume(pool_, command);
      } catch (const Error& error) {
        if (error.is(Cause::missing) || error.is(Cause::no_access)) throw;
        if (error.is(Cause::unsupported))
          throw Error(ENOTSUP, "{} will get its new size once sladed has been restarted: {}",
                      attachment_.path().string(), error.what());
      }
    }
  }

  void resize_behind_relay(std::uint64_t size_bytes) {
    Relay relay(pool_, attachment_);
    // The requests that are lost with the daemon's connection are then sent again soon.
    if (is_single_) {
      set_single_time_out(1s);
      std::this_thread::sleep_for(4 * moment);
    }
    take_over(relay);
    if (is_single_) {
      for (const std::future<void> set = set_single_time_out(usual_time_out); !is_ready(set);) relay.step();
    } else {
      driver_.set_time_out(attachment_.device, attachment_.label(), time_out() + time_out_with_relay);
      // The requests that still have the short time-out must end while a connection can be replaced.
      for (const std::future<void> drained = drain(); !is_ready(drained); relay.step()) mend(relay);
    }

    // This keeps the kernel's lock, which other devices need, from being held while a long queue empties.
    serve_all_but_last_reply(relay);
    mend(relay);
    std::future<void> resized = in_background([attachment = attachment_, size_bytes] {
      NbdDriver().resize(attachment.device, attachment.label(), size_bytes);
    });
    resized.wait_for(moment);
    while (!is_ready(resized)) relay.step();

    if (!is_single_) {
      driver_.set_time_out(attachment_.device, attachment_.label(), time_out());
      std::this_thread::sleep_for(moment);
      relay.catch_up();
    }
    serve_all_but_last_reply(relay);
    relay.refuse_requests();
    relay.send_reply();
    resized.get();
  }

  // Afterwards none of the kernel's connections leads to the daemon.
  void take_over(Relay& relay) {
    for (int tries = 0; tries < most_tries_to_take_over; ++tries) {
      const bool had_none = ask_patiently("volume-hang-up").at("connections") == 0;
      std::this_thread::sleep_for(moment);
      relay.replace_dead_links(driver_);
      links_ = std::max(links_, relay.links());
      if (had_none && relay.links() > 0) return;
    }
    throw Error(EBUSY, "cannot resize {}: another process keeps reconnecting it",
                attachment_.path().string());
  }

  void mend(Relay& relay) {
    if (relay.links() < links_) relay.replace_dead_links(driver_);
  }

  // Some kernels wait for the device's requests here, too.
  std::future<void> set_single_time_out(std::chrono::seconds time_out) {
    return in_background([attachment = attachment_, time_out] { attachment.set_single_time_out(time_out); });
  }

  // Keeps new requests out until the present ones have ended, and needs no lock of the nbd module.
  [[nodiscard]] std::future<void> drain() const {
    return in_background([attachment = attachment_] {
      attachment.set_attribute("queue/iostats", attachment.attribute("queue/iostats"));
    });
  }

  // New requests stay out for as long as that reply is held. On an idle device there is none to hold.
  void serve_all_but_last_reply(Relay& relay) {
    const auto is_last = [&] {
      return relay.holds_last_reply() && attachment_.requests_in_flight().total() <= 1;
    };
    for (const std::future<void> drained = drain(); !is_ready(drained); relay.step()) {
      mend(relay);
      if (is_last() && drained.wait_for(moment) == std::future_status::timeout && is_last()) return;
    }
  }

  // The device may have no keeper. The second round is for connections that the kernel was slow to give up.
  void connect_to_daemon() {
    try {
      for (const auto pause : {moment / 5, 4 * moment}) {
        std::this_thread::sleep_for(pause);
        driver_.reconnect(attachment_.device, attachment_.label(), open_connections(volume_, links_));
      }
    } catch (const Error&) {
      return;  // The daemon is down, or the device has gone. Either is the keeper's concern.
    }
  }

  [[nodiscard]] std::chrono::seconds time_out() const {
    return time_out_for_limits(volume_, attachment_.queues());
  }

  const fs::path pool_;
  const Attachment attachment_;
  const bool is_single_ = attachment_.has_one_connection();
  const std::uint64_t sector_bytes_ =
      std::max<std::uint64_t>(attachment_.attribute("queue/logical_block_size"), 512);
  NbdDriver driver_;
  Json volume_;
  std::size_t links_ = 1;
};

}  // namespace

Errand start_resize(const fs::path& pool, const Attachment& attachment) {
  return Errand([&] {
    become_io_flusher();
    Resize(pool, attachment).run();
  });
}

}  // namespace slade::ctl
