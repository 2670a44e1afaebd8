#pragma once

#include <absl/container/flat_hash_map.h>

#include <span>
#include <vector>

#include "core/base/mutex.h"
#include "core/base/units.h"

namespace slade::post {

// Keeps two jobs from deciding on one entry of the fingerprint index. A job claims the fingerprint before it
// reads the entry, and keeps the claim until its change is committed. Thread-safe.
class IndexClaims {
 public:
  // Those of one batch. It belongs to one thread.
  class Claim {
   public:
    explicit Claim(IndexClaims& claims) : claims_(claims) {}
    Claim(Claim&&) = delete;
    ~Claim();

    // All of them, or none if another job has any.
    [[nodiscard]] bool try_add(std::span<const Fingerprint> fingerprints);
    // It must have none yet, so that no two jobs can wait for each other.
    void wait_for(std::span<const Fingerprint> fingerprints);
    void release(std::span<const Fingerprint> fingerprints);

   private:
    bool add_if_free(std::span<const Fingerprint> fingerprints) ABSL_EXCLUSIVE_LOCKS_REQUIRED(claims_.mutex_);
    void give_up(std::uint64_t key) ABSL_EXCLUSIVE_LOCKS_REQUIRED(claims_.mutex_);

    IndexClaims& claims_;
    std::vector<std::uint64_t> keys_;  // some may have been released
  };

  // Mergers choose a container and claim its fingerprints with this locked. So a quicker worker does not
  // overtake one that has begun on an earlier copy of the same contents.
  [[nodiscard]] Mutex& turn() { return turn_; }

 private:
  Mutex turn_;
  Mutex mutex_;
  ConditionVariable released_;
  // By the start of the fingerprint. Two that share it merely wait for each other.
  absl::flat_hash_map<std::uint64_t, const Claim*> owners_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace slade::post
