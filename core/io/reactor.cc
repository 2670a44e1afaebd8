#include "core/io/reactor.h"

#include <liburing.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <sys/eventfd.h>

#include <future>

#include "core/base/error.h"
#include "core/base/log.h"

namespace slade {
namespace {

constexpr unsigned submission_entries = 256;
constexpr unsigned completion_entries = 4096;

// Waking a sleeping core takes longer than serving a small request, so a reactor whose work has lately come
// this soon polls before it sleeps.
constexpr std::chrono::microseconds longest_poll{100};
constexpr unsigned most_failed_polls = 3;
// Not within this many turns of a large transfer: a stream gains more from leaving the core to its client.
constexpr int least_streamed_bytes = 64 * 1024;
constexpr unsigned turns_without_polling = 16;

constexpr std::chrono::milliseconds pause_for_workers{5};
// Of Linux 6.15, and so not in older headers.
constexpr unsigned feature_no_iowait = 1U << 17;
constexpr unsigned enter_no_iowait = 1U << 7;

thread_local Reactor* current_reactor = nullptr;

// It enters the kernel only if there is something to do there.
int submit_and_collect(io_uring& ring) {
  const bool has_deferred_work =
      (IO_URING_READ_ONCE(*ring.sq.kflags) & (IORING_SQ_TASKRUN | IORING_SQ_CQ_OVERFLOW)) != 0;
  return io_uring_sq_ready(&ring) > 0 || has_deferred_work ? io_uring_submit_and_get_events(&ring) : 0;
}

Detached run_and_report(Reactor& reactor, Task<> task, std::promise<std::exception_ptr> done) {
  co_await reactor.enter();
  std::exception_ptr failure;
  try {
    Task<> running = std::move(task);
    co_await running;
  } catch (...) {
    failure = std::current_exception();
  }
  done.set_value(std::move(failure));
}

}  // namespace

void Reactor::Operation::await_suspend(std::coroutine_handle<> waiter) {
  waiter_ = waiter;
  io_uring_sqe_set_data(entry_, this);
}

Reactor::Reactor() : ring_(std::make_unique<io_uring>()), wakeup_(eventfd(0, EFD_CLOEXEC)) {
  if (!wakeup_) throw Error::system(errno, "cannot create an eventfd");
  std::promise<void> opened;
  std::future<void> outcome = opened.get_future();
  thread_ = std::thread([this, opened = std::move(opened)]() mutable {
    try {
      open_ring();
    } catch (const Error&) {
      opened.set_exception(std::current_exception());
      return;
    }
    opened.set_value();
    loop();
    io_uring_queue_exit(ring_.get());
  });
  try {
    outcome.get();
  } catch (const Error&) {
    thread_.join();
    throw;
  }
}

Reactor::~Reactor() {
  {
    const Lock lock(mutex_);
    stopping_ = true;
    wake();
  }
  thread_.join();
}

void Reactor::open_ring() {
  int result = 0;
  // Deferred completion work is cheaper, but kernels before 6.1 refuse it.
  for (const unsigned flags :
       {IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN | IORING_SETUP_TASKRUN_FLAG, 0U}) {
    io_uring_params parameters{};
    parameters.flags = flags | IORING_SETUP_CQSIZE;
    parameters.cq_entries = completion_entries;
    result = io_uring_queue_init_params(submission_entries, ring_.get(), &parameters);
    if (result == 0) return;
  }
  if (result == -ENOMEM)
    throw Error::system(ENOMEM, "cannot use io_uring (raise LimitMEMLOCK= or ulimit -l)");
  if (result == -EMFILE) throw Error::system(EMFILE, "cannot use io_uring (raise LimitNOFILE= or ulimit -n)");
  throw Error::system(-result, "cannot use io_uring (check kernel.io_uring_disabled and any seccomp filter)");
}

Reactor& Reactor::current() {
  invariant(current_reactor != nullptr, "coroutines run on a reactor");
  return *current_reactor;
}

bool Reactor::is_current() const {
  return current_reactor == this;
}

void Reactor::wake() {
  invariant(eventfd_write(wakeup_.get(), 1) == 0, "an eventfd takes a write");
}

void Reactor::resume(std::coroutine_handle<> waiter) {
  if (current_reactor == this) {
    ready_.push_back(waiter);
    return;
  }
  // Waking under the lock keeps the reactor alive until this call is done with it.
  const Lock lock(mutex_);
  arrivals_.push_back(waiter);
  if (arrivals_.size() == 1) wake();
}

void Reactor::run(Task<> task) {
  invariant(current_reactor == nullptr, "a reactor never blocks");
  std::promise<std::exception_ptr> done;
  std::future<std::exception_ptr> outcome = done.get_future();
  run_and_report(*this, std::move(task), std::move(done));
  if (const std::exception_ptr failure = outcome.get()) std::rethrow_exception(failure);
}

Detached Reactor::take_arrivals() {
  while (running_) {
    eventfd_t count = 0;
    const int result = co_await read(wakeup_.get(), std::as_writable_bytes(std::span(&count, 1)), 0);
    invariant(result > 0 || may_be_repeated(result), "an eventfd can be read");
    const Lock lock(mutex_);
    ready_.insert(ready_.end(), arrivals_.begin(), arrivals_.end());
    arrivals_.clear();
    running_ = !stopping_;
  }
}

void Reactor::loop() {
  pthread_setname_np(pthread_self(), "reactor");
  current_reactor = this;
  take_arrivals();
  std::vector<std::coroutine_handle<>> batch;
  while (running_ || !ready_.empty()) {
    const int result = ready_.empty() ? wait_for_work() : submit_and_collect(*ring_);
    invariant(result >= 0 || result == -EINTR || result == -EAGAIN || result == -EBUSY,
              "io_uring takes submissions");
    ++turn_;
    complete_operations();
    batch.swap(ready_);
    for (const std::coroutine_handle<> waiter : batch) waiter.resume();
    batch.clear();
  }
}

int Reactor::wait_for_work() {
  const auto deadline = std::chrono::steady_clock::now() + longest_poll;
  const auto is_early = [&] { return std::chrono::steady_clock::now() < deadline; };
  int result = 0;
  while (patience_ > 0 && turn_ >= polls_from_turn_ && (result = submit_and_collect(*ring_)) >= 0 &&
         io_uring_cq_ready(ring_.get()) == 0 && is_early())
    sched_yield();
  if (io_uring_cq_ready(ring_.get()) == 0) result = submit_and_sleep();
  patience_ = is_early() ? most_failed_polls : patience_ - std::min(patience_, 1U);
  return result;
}

// A reactor always has a read under way, so by default the kernel counts all its sleep as I/O wait.
int Reactor::submit_and_sleep() {
  if ((ring_->features & feature_no_iowait) == 0) return io_uring_submit_and_wait(ring_.get(), 1);
  const int result = submit_and_collect(*ring_);
  if (result < 0 || io_uring_cq_ready(ring_.get()) > 0 || io_uring_sq_ready(ring_.get()) > 0) return result;
  return io_uring_enter(ring_->ring_fd, 0, 1, IORING_ENTER_GETEVENTS | enter_no_iowait, nullptr);
}

void Reactor::complete_operations() {
  // Only those that are there now: later ones wait for the next turn, so that nothing starves.
  for (unsigned left = io_uring_cq_ready(ring_.get()); left > 0; --left) {
    io_uring_cqe* completion = nullptr;
    if (io_uring_peek_cqe(ring_.get(), &completion) != 0) return;
    auto* operation = static_cast<Operation*>(io_uring_cqe_get_data(completion));
    operation->result_ = completion->res;
    if (completion->res >= least_streamed_bytes) polls_from_turn_ = turn_ + turns_without_polling;
    io_uring_cqe_seen(ring_.get(), completion);
    operation->waiter_.resume();
  }
}

io_uring_sqe& Reactor::next_entry() {
  for (;;) {
    if (io_uring_sqe* entry = io_uring_get_sqe(ring_.get())) return *entry;
    io_uring_submit(ring_.get());
  }
}

Reactor::Operation Reactor::read(int descriptor, std::span<std::byte> into, std::uint64_t offset) {
  io_uring_sqe& entry = next_entry();
  io_uring_prep_read(&entry, descriptor, into.data(), static_cast<unsigned>(into.size()), offset);
  return Operation(entry);
}

Reactor::Operation Reactor::read(int descriptor, std::span<const iovec> into, std::uint64_t offset) {
  io_uring_sqe& entry = next_entry();
  io_uring_prep_readv(&entry, descriptor, into.data(), static_cast<unsigned>(into.size()), offset);
  return Operation(entry);
}

Reactor::Operation Reactor::write(int descriptor, std::span<const iovec> from, std::uint64_t offset) {
  io_uring_sqe& entry = next_entry();
  io_uring_prep_writev(&entry, descriptor, from.data(), static_cast<unsigned>(from.size()), offset);
  return Operation(entry);
}

Reactor::Operation Reactor::receive(int socket, std::span<std::byte> into, int flags) {
  io_uring_sqe& entry = next_entry();
  io_uring_prep_recv(&entry, socket, into.data(), into.size(), flags);
  return Operation(entry);
}

Reactor::Operation Reactor::send(int socket, const msghdr& message) {
  io_uring_sqe& entry = next_entry();
  io_uring_prep_sendmsg(&entry, socket, &message, MSG_NOSIGNAL);
  return Operation(entry);
}

Reactor::Operation Reactor::until_readable(int descriptor) {
  io_uring_sqe& entry = next_entry();
  io_uring_prep_poll_add(&entry, descriptor, POLLIN);
  return Operation(entry);
}

Task<> Reactor::sleep(std::chrono::nanoseconds duration) {
  __kernel_timespec span{.tv_sec = duration.count() / 1'000'000'000,
                         .tv_nsec = duration.count() % 1'000'000'000};
  io_uring_sqe& entry = next_entry();
  io_uring_prep_timeout(&entry, &span, 0, 0);
  static_cast<void>(co_await Operation(entry));
}

Task<> Reactor::wait_for_workers() {
  if (const auto now = std::chrono::steady_clock::now(); now >= warn_of_workers_at_) {
    warn_of_workers_at_ = now + std::chrono::minutes(1);
    log::warning(
        "I/O is waiting, because the kernel cannot start a thread for it; raise TasksMax= or ulimit -u");
  }
  return sleep(pause_for_workers);
}

Detached Reactor::post(std::function<void()> work) {
  co_await enter();
  work();
}

}  // namespace slade
