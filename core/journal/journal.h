#pragma once

#include <atomic>
#include <chrono>
#include <optional>

#include "core/base/error.h"
#include "core/base/mutex.h"
#include "core/io/task.h"
#include "core/journal/changes.h"

namespace slade {

// Collects the changes of every thread for the next commit, and lets them wait for it. Thread-safe.
//
// There is one journal for the pool, so a commit is a cut through all volumes at one instant: if it has
// a reference, it also has the block that another volume stored.
class Journal {
 public:
  // At a limit, writers wait for a commit. One is started at half of it.
  struct Limits {
    std::size_t entries = 0;
    std::size_t containers = 0;
  };

  // The journal, locked. What is added through one Entry is committed together. Never await with one.
  class Entry {
   public:
    Entry(Entry&&) = delete;
    ~Entry();

    Changes* operator->() const { return &journal_.changes_; }
    [[nodiscard]] Epoch epoch() const { return journal_.open_epoch_; }

   private:
    friend Journal;
    explicit Entry(Journal& journal) : journal_(journal), lock_(journal.mutex_) {}
    Journal& journal_;
    Lock lock_;
  };

  explicit Journal(Limits limits) : limits_(limits) {}

  Entry begin() { return Entry(*this); }
  // Waits while the journal is at a limit. Throws EROFS if the pool has failed.
  Task<> make_room();

  // Waits until all that was added before the call is durable. Throws EIO if the pool has failed.
  Task<> commit();
  // The same, but a commit runs even if nothing was added, to retry what an earlier one left.
  Task<> force_commit();
  // As commit(), for threads that may block. False if the time ran out first.
  bool commit_blocking(std::optional<std::chrono::milliseconds> patience = std::nullopt);
  // Starts a commit, without waiting.
  void request_commit();
  [[nodiscard]] Epoch committed() const { return committed_; }

  // Ends all committing for good: the pool is read-only from now on. The first reason is kept.
  void fail(const std::string& reason);
  // The same, when that is intended.
  void freeze(const std::string& reason);
  [[nodiscard]] std::optional<std::string> failure() const;
  void require_writable() const;

  // For the committer.
  // Returns when a commit is wanted or `interval` has passed; false once stop() has been called.
  bool wait_for_work(std::chrono::milliseconds interval);
  Changes cut();
  // The last cut is durable.
  void finish_commit();
  void stop();

 private:
  class Waiter;

  [[nodiscard]] bool is_filled_to(std::size_t divisor) const;
  void want_commit();
  // The epoch that a commit asked for now must reach.
  Epoch ask_for_commit();
  void release_waiters();
  void end_committing(const std::string& reason);
  void require_committed() const;

  const Limits limits_;
  mutable Mutex mutex_;
  ConditionVariable work_wanted_;
  ConditionVariable progressed_;
  Changes changes_;
  Epoch open_epoch_{1};
  Epoch last_changed_{};
  std::atomic<Epoch> committed_{};
  std::vector<Waiter*> waiters_;
  bool wanted_ = true;  // the first commit finishes recovery
  bool stopping_ = false;
  std::atomic<bool> full_ = false;
  std::atomic<bool> failed_ = false;
  std::string failure_;  // constant once `failed_`
};

}  // namespace slade
