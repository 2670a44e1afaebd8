#include "post-process/index_claims.h"

#include <algorithm>
#include <cstring>

#include "core/base/error.h"

namespace slade::post {
namespace {

std::uint64_t claim_key(const Fingerprint& fingerprint) {
  std::uint64_t key = 0;
  std::memcpy(&key, fingerprint.data(), sizeof key);
  return key;
}

}  // namespace

IndexClaims::Claim::~Claim() {
  const Lock lock(claims_.mutex_);
  for (const std::uint64_t key : keys_) give_up(key);
  claims_.released_.notify_all();
}

void IndexClaims::Claim::give_up(std::uint64_t key) {
  const auto found = claims_.owners_.find(key);
  if (found != claims_.owners_.end() && found->second == this) claims_.owners_.erase(found);
}

bool IndexClaims::Claim::add_if_free(std::span<const Fingerprint> fingerprints) {
  for (const Fingerprint& each : fingerprints) {
    const auto found = claims_.owners_.find(claim_key(each));
    if (found != claims_.owners_.end() && found->second != this) return false;
  }
  for (const Fingerprint& each : fingerprints) {
    if (claims_.owners_.try_emplace(claim_key(each), this).second) keys_.push_back(claim_key(each));
  }
  return true;
}

bool IndexClaims::Claim::try_add(std::span<const Fingerprint> fingerprints) {
  const Lock lock(claims_.mutex_);
  return add_if_free(fingerprints);
}

void IndexClaims::Claim::wait_for(std::span<const Fingerprint> fingerprints) {
  invariant(keys_.empty(), "nobody waits for fingerprints while it has some");
  Lock lock(claims_.mutex_);
  claims_.released_.wait(lock, [&]() ABSL_NO_THREAD_SAFETY_ANALYSIS { return add_if_free(fingerprints); });
}

void IndexClaims::Claim::release(std::span<const Fingerprint> fingerprints) {
  if (fingerprints.empty()) return;
  const Lock lock(claims_.mutex_);
  for (const Fingerprint& each : fingerprints) give_up(claim_key(each));
  claims_.released_.notify_all();
}

}  // namespace slade::post
