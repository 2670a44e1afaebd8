#pragma once

#include <set>
#include <utility>

#include "core/base/mutex.h"
#include "core/base/units.h"

namespace slade::post {

// Keeps two jobs from working on one container. A job claims it before it looks at it, and keeps the claim
// until its work is committed. Thread-safe.
class ContainerClaims {
 public:
  class Claim {
   public:
    Claim() = default;
    Claim(Claim&& other) noexcept : claims_(std::exchange(other.claims_, nullptr)), id_(other.id_) {}
    Claim& operator=(Claim&&) = delete;
    ~Claim();

    explicit operator bool() const { return claims_ != nullptr; }
    [[nodiscard]] ContainerId id() const { return id_; }

   private:
    friend ContainerClaims;
    Claim(ContainerClaims& claims, ContainerId id) : claims_(&claims), id_(id) {}

    ContainerClaims* claims_ = nullptr;
    ContainerId id_{};
  };

  // Empty if another job has the container.
  Claim try_claim(ContainerId id);
  [[nodiscard]] bool is_claimed(ContainerId id) const;

 private:
  mutable Mutex mutex_;
  std::set<ContainerId> claimed_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace slade::post
