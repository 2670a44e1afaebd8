#pragma once

#include <cerrno>
#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <semaphore>
#include <span>
#include <thread>
#include <vector>

#include "core/base/mutex.h"
#include "core/io/file_descriptor.h"
#include "core/io/task.h"

struct io_uring;
struct io_uring_sqe;
struct iovec;
struct msghdr;

namespace slade {

// One thread with one io_uring, running coroutines. Nothing on it may block. Every coroutine must
// have ended before the reactor is destroyed.
class Reactor {
 public:
  // A system call in the ring. Awaiting it gives the call's result, or a negated errno value.
  // It must be awaited at once.
  class [[nodiscard]] Operation : public std::suspend_always {
   public:
    explicit Operation(io_uring_sqe& entry) : entry_(&entry) {}
    void await_suspend(std::coroutine_handle<> waiter);
    [[nodiscard]] int await_resume() const { return result_; }

   private:
    friend Reactor;
    io_uring_sqe* entry_;
    std::coroutine_handle<> waiter_;
    int result_ = 0;
  };

  class [[nodiscard]] Hop : public std::suspend_always {
   public:
    explicit Hop(Reactor& target) : target_(&target) {}
    void await_suspend(std::coroutine_handle<> waiter) { target_->resume(waiter); }

   private:
    Reactor* target_;
  };

  Reactor();
  ~Reactor();

  // The reactor that runs the calling thread.
  static Reactor& current();
  [[nodiscard]] bool is_current() const;

  // Any thread may call these four.
  void resume(std::coroutine_handle<> waiter);
  // Continues the awaiting coroutine here, after the work that is already waiting.
  Hop enter() { return Hop(*this); }
  // Runs `task` here and blocks until it ends, passing on its exception. Not for reactor threads.
  void run(Task<> task);
  // Runs `work` here, soon. It must not throw.
  Detached post(std::function<void()> work);

  // Only for coroutines running on this reactor.
  Operation read(int descriptor, std::span<std::byte> into, std::uint64_t offset);
  Operation read(int descriptor, std::span<const iovec> into, std::uint64_t offset);
  Operation write(int descriptor, std::span<const iovec> from, std::uint64_t offset);
  Operation receive(int socket, std::span<std::byte> into, int flags);
  Operation send(int socket, const msghdr& message);
  Operation until_readable(int descriptor);
  Task<> sleep(std::chrono::nanoseconds duration);
  // Whether the result says that the operation never began.
  static bool may_be_repeated(int result) {
    return result == -EINTR || result == -EAGAIN || result == -ECANCELED;
  }
  // For after ECANCELED, which is what the kernel says when it cannot start a thread for an operation.
  Task<> wait_for_workers();
  // Rises each time that it has been through all that was ready.
  [[nodiscard]] std::uint64_t turn() const { return turn_; }

 private:
  io_uring_sqe& next_entry();
  void open_ring();
  void loop();
  int wait_for_work();
  int submit_and_sleep();
  void complete_operations();
  Detached take_arrivals();
  void wake();

  std::unique_ptr<io_uring> ring_;
  FileDescriptor wakeup_;
  std::vector<std::coroutine_handle<>> ready_;
  bool running_ = true;
  std::chrono::steady_clock::time_point warn_of_workers_at_{};
  std::uint64_t turn_ = 0;
  std::uint64_t polls_from_turn_ = 0;
  unsigned patience_ = 0;  // polls that may still fail before it stops polling

  Mutex mutex_;
  std::vector<std::coroutine_handle<>> arrivals_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;

  std::thread thread_;
};

}  // namespace slade
