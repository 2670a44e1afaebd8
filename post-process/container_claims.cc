#include "post-process/container_claims.h"

namespace slade::post {

ContainerClaims::Claim::~Claim() {
  if (claims_ == nullptr) return;
  const Lock lock(claims_->mutex_);
  claims_->claimed_.erase(id_);
}

ContainerClaims::Claim ContainerClaims::try_claim(ContainerId id) {
  const Lock lock(mutex_);
  return claimed_.insert(id).second ? Claim(*this, id) : Claim();
}

bool ContainerClaims::is_claimed(ContainerId id) const {
  const Lock lock(mutex_);
  return claimed_.contains(id);
}

}  // namespace slade::post
