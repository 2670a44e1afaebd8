#include "ceph/session.h"

#include <future>
#include <thread>

#include "core/base/error.h"
#include "core/io/reactor.h"

namespace slade::ceph {
namespace {

constexpr std::chrono::seconds worrying_delay{3};
constexpr std::chrono::seconds pause_while_full{1};
// For this long after a check that the pool is its own, a client relies on the blocklist alone.
constexpr std::chrono::seconds lease{3};
constexpr std::chrono::seconds time_between_confirmations{1};
// librados holds a write to a full pool back, and says nothing. One that takes this long may be such a write.
constexpr std::chrono::milliseconds suspicious_delay{250};
constexpr const char* probe_object = "slade.probe";

std::chrono::nanoseconds uptime() {
  timespec now{};
  clock_gettime(CLOCK_BOOTTIME, &now);
  return std::chrono::seconds(now.tv_sec) + std::chrono::nanoseconds(now.tv_nsec);
}

int wait_for(const std::function<void(Cluster::Done)>& begin) {
  const auto outcome = std::make_shared<std::promise<int>>();
  begin([outcome](int result) { outcome->set_value(result); });
  return outcome->get_future().get();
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

// The request must last until it ends.
void Session::submit(const Request& request, Cluster::Done done) {
  if (!has_witness_) return send(request, std::move(done));
  // librados reports a pool that was deleted just as it does a missing object.
  if (request.kind == Request::Kind::read || request.is_write()) {
    done = [this, done = std::move(done)](int result) {
      if (result != -ENOENT) return done(result);
      ask_witness([done](int answer) { done(answer < 0 ? answer : -ENOENT); });
    };
  }
  if (request.kind == Request::Kind::read || was_confirmed_within(lease))
    return send(request, std::move(done));
  ask_witness([this, &request, done = std::move(done)](int answer) {
    answer < 0 ? done(answer) : send(request, done);
  });
}

void Session::send(const Request& request, Cluster::Done done) {
  if (is_lost_) return done(-Cluster::fenced);
  if (is_read_only_ && request.kind != Request::Kind::read) return done(-EROFS);
  Lock lock(mutex_);
  const auto entry =
      under_way_.insert(under_way_.end(), {std::chrono::steady_clock::now(), request.waits_for_room()});
  lock.unlock();
  cluster_->submit(request, [this, entry, done = std::move(done)](int result) {
    {
      const Lock ending(mutex_);
      under_way_.erase(entry);
      if (result == -Cluster::fenced) lose(fencing_message(location_));
    }
    done(result);
  });
}

void Session::ask_witness(Cluster::Done done) {
  const auto found = std::make_shared<std::string>(witness_.contents.size() + 1, '\0');
  const Request request{Request::Kind::read, witness_.object, 0, found->size(), found->data()};
  send(request, [this, found, asked_at = uptime(), done = std::move(done)](int result) {
    if (result < 0 && result != -ENOENT) return done(result);
    {
      const Lock lock(mutex_);
      if (result == -ENOENT) {
        lose(fmt::format("{} has been deleted, or its object {} has", location_.description(),
                         witness_.object));
      } else if (!found->starts_with(witness_.contents)) {
        lose(fencing_message(location_));
      }
      confirmed_at_ = std::max(confirmed_at_.load(), asked_at);
    }
    done(is_lost_ ? -Cluster::fenced : 0);
  });
}

void Session::depend_on(std::string object, std::string contents) {
  invariant(!has_witness_, "a session has one witness");
  witness_ = {std::move(object), std::move(contents)};
  has_witness_ = true;
}

void Session::confirm_ownership() {
  const int answer = wait_for([this](Cluster::Done done) { ask_witness(std::move(done)); });
  static_cast<void>(conclude({Request::Kind::read, witness_.object}, answer));
}

bool Session::was_confirmed_within(Uptime time) const {
  return confirmed_at_.load() > uptime() - time;
}

// The caller holds the mutex.
void Session::lose(std::string reason) {
  if (is_lost_) return;
  loss_ = std::move(reason);
  if (report_loss_) report_loss_(loss_);
  is_lost_ = true;
}

void Session::require_ownership() const {
  if (is_lost_) throw Error(EIO, "{}", loss_);
}

void Session::on_loss(std::function<void(const std::string&)> report) {
  const Lock lock(mutex_);
  report_loss_ = std::move(report);
  if (is_lost_ && report_loss_) report_loss_(loss_);
}

std::size_t Session::conclude(const Request& request, int result) const {
  if (result >= 0 || (result == -ENOENT && !request.is_write()))
    return static_cast<std::size_t>(std::max(result, 0));
  require_ownership();
  const char* verb = request.kind == Request::Kind::read ? "read" : "change";
  if (result == -EPERM)
    throw Error(EACCES, "client.{} may not {} {}; check its caps", location_.user, verb,
                location_.description());
  throw Error::system(-result, "cannot {} {} in {}", verb, request.object, location_.description());
}

// False if the request has to wait for room.
bool Session::admit(Request& request, IfFull if_full) {
  require_ownership();
  if (!request.waits_for_room() || !room_.is_short()) return true;
  if (if_full == IfFull::fail) {
    if (const std::optional<std::string> shortage = room_.shortage()) throw Error(ENOSPC, "{}", *shortage);
    return true;
  }
  if (!room_.draw(request.length)) return false;
  request.at_full_mark = Request::AtFullMark::pass;
  return true;
}

Task<std::size_t> Session::perform(Request request) {
  for (;;) {
    while (!admit(request, IfFull::insist)) co_await Reactor::current().sleep(pause_while_full);
    Awaited attempt(*this, request);
    const int result = co_await attempt;
    if (result != -Cluster::recalled) co_return conclude(request, result);
  }
}

std::size_t Session::perform_blocking(Request request, IfFull if_full) {
  for (;;) {
    while (!admit(request, if_full)) std::this_thread::sleep_for(pause_while_full);
    const int result = wait_for([&](Cluster::Done done) { submit(request, std::move(done)); });
    if (result == 0 && (request.kind == Request::Kind::zero || request.kind == Request::Kind::remove))
      room_.credit(request.length);
    if (result != -Cluster::recalled) return conclude(request, result);
  }
}

void Session::probe() {
  if (!has_witness_) return;
  if (room_.is_short() || is_lost_) cluster_->recall_writes();
  if (!was_confirmed_within(time_between_confirmations) && !is_probing_witness_.exchange(true))
    ask_witness([this](int /*answer*/) { is_probing_witness_ = false; });
  if ((room_.is_short() || has_stalled_write()) && was_confirmed_within(lease) &&
      !is_probing_room_.exchange(true))
    probe_room();
}

bool Session::has_stalled_write() const {
  const Lock lock(mutex_);
  const auto oldest = std::find_if(under_way_.begin(), under_way_.end(),
                                   [](const Sent& each) { return each.waits_for_room; });
  return oldest != under_way_.end() && std::chrono::steady_clock::now() - oldest->at > suspicious_delay;
}

// A full pool refuses only what adds to it, so only making an object shows whether it has room.
void Session::probe_room() {
  send({Request::Kind::remove, probe_object}, [](int /*result*/) {});
  send({Request::Kind::replace, probe_object, 0, 1, nullptr, "?", Request::AtFullMark::fail},
       [this](int result) {
         room_.note_probe(result);
         is_probing_room_ = false;
       });
}

std::optional<std::string> Session::delay() const {
  const Lock lock(mutex_);
  if (under_way_.empty()) return std::nullopt;
  const auto waited =
      std::chrono::floor<std::chrono::seconds>(std::chrono::steady_clock::now() - under_way_.front().at);
  if (waited < worrying_delay) return std::nullopt;
  return fmt::format("{} is unreachable, and has not answered for {} s", location_.description(),
                     waited.count());
}

}  // namespace slade::ceph
