#include "ceph/session.h"

#include <future>
#include <thread>

#include "core/error.h"
#include "core/io/reactor.h"
#include "core/log.h"

namespace slade::ceph {
namespace {

constexpr std::chrono::seconds worrying_delay{3};
constexpr std::chrono::seconds pause_while_full{1};
// OSDs do not apply their fail-safe limit to these writes, so they need one of their own.
constexpr std::uint64_t most_forced_bytes = 256 * mib;
constexpr const char* probe_object = "slade.probe";

bool means_full(int result) {
  return result == -ENOSPC || result == -EDQUOT;
}

}  // namespace

class Session::Awaited : public std::suspend_always {
 public:
  Awaited(Session& session, const Request& request) : session_(&session), request_(&request) {}

  void await_suspend(std::coroutine_handle<> waiter) {
    session_->submit(*request_, [this, waiter, home = &Reactor::current()](int result) {
      result_ = result;
      home->resume(waiter);
    });
  }
  [[nodiscard]] int await_resume() const { return result_; }

 private:
  Session* session_;
  const Request* request_;
  int result_ = 0;
};

void Session::submit(const Request& request, Cluster::Done done) {
  if (is_fenced_) return done(-Cluster::fenced);
  std::unique_lock lock(mutex_);
  const auto entry = under_way_.insert(under_way_.end(), std::chrono::steady_clock::now());
  lock.unlock();
  cluster_->submit(request, [this, entry, done = std::move(done)](int result) {
    {
      const std::lock_guard ending(mutex_);
      under_way_.erase(entry);
      note_outcome(result);
    }
    done(result);
  });
}

// The caller holds the mutex.
void Session::note_outcome(int result) {
  if (means_full(result) && !is_full_.exchange(true)) log::warning("{} is full", location_.description());
  if (result == -Cluster::fenced && !is_fenced_) {
    if (report_fencing_) report_fencing_(fencing_message());
    is_fenced_ = true;
  }
}

std::string Session::fencing_message() const {
  return fmt::format("this daemon has been fenced: another has taken over {}", location_.description());
}

void Session::require_ownership() const {
  if (is_fenced_) throw Error(EIO, "{}", fencing_message());
}

void Session::on_fencing(std::function<void(const std::string&)> report) {
  const std::lock_guard lock(mutex_);
  report_fencing_ = std::move(report);
}

std::size_t Session::conclude(const Request& request, int result) const {
  const bool needs_object = request.kind == Request::Kind::write || request.kind == Request::Kind::replace;
  if (result >= 0 || (result == -ENOENT && !needs_object))
    return static_cast<std::size_t>(std::max(result, 0));
  require_ownership();
  const char* verb = request.kind == Request::Kind::read ? "read" : "change";
  if (result == -EPERM)
    throw Error(EACCES, "client.{} may not {} {}; check its caps", location_.user, verb,
                location_.description());
  throw Error::system(-result, "cannot {} {} in {}", verb, request.object, location_.description());
}

bool Session::may_force(const Request& request) {
  return !request.ignores_fullness &&
         (forced_bytes_ += std::max<std::uint64_t>(request.length, block_bytes)) <= most_forced_bytes;
}

Task<std::size_t> Session::perform(Request request) {
  for (;;) {
    Awaited attempt(*this, request);
    const int result = co_await attempt;
    if (!means_full(result)) co_return conclude(request, result);
    request.ignores_fullness = may_force(request);
    if (!request.ignores_fullness) co_await Reactor::current().sleep(pause_while_full);
  }
}

std::size_t Session::perform_blocking(Request request, IfFull if_full) {
  for (;;) {
    const auto outcome = std::make_shared<std::promise<int>>();
    submit(request, [outcome](int result) { outcome->set_value(result); });
    const int result = outcome->get_future().get();
    if (!means_full(result) || if_full == IfFull::fail) return conclude(request, result);
    request.ignores_fullness = may_force(request);
    if (!request.ignores_fullness) std::this_thread::sleep_for(pause_while_full);
  }
}

// A full pool refuses only what adds to it, so only making an object shows that it has room again.
void Session::probe() {
  if (is_probing_.exchange(true)) return;
  const auto end = [this](int /*result*/) { is_probing_ = false; };
  if (!is_full_) return submit({Request::Kind::read, probe_object, 0, 1, &probed_byte_}, end);
  submit({Request::Kind::remove, probe_object}, [](int /*result*/) {});
  submit({Request::Kind::replace, probe_object, 0, 1, nullptr, "?"}, [this, end](int result) {
    if (result == 0) forced_bytes_ = 0;
    if (result == 0 && is_full_.exchange(false)) log::info("{} has room again", location_.description());
    end(result);
  });
}

std::optional<std::string> Session::delay() const {
  const std::lock_guard lock(mutex_);
  if (under_way_.empty()) return std::nullopt;
  const auto waited =
      std::chrono::floor<std::chrono::seconds>(std::chrono::steady_clock::now() - under_way_.front());
  if (waited < worrying_delay) return std::nullopt;
  return fmt::format("{} is unreachable, and has not answered for {} s", location_.description(),
                     waited.count());
}

}  // namespace slade::ceph
