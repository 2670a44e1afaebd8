#include "core/pool/reclaimer.h"

namespace slade {

Task<> Reclaimer::reclaim() {
  if (space_.is_short()) read_copies_.drop_all();
  co_await settler_.settle();
  if (!space_.is_exhausted()) co_return;
  co_await fast_cache_.release_space();
  if (last_resort_ != nullptr) co_await last_resort_->reclaim();
}

}  // namespace slade
