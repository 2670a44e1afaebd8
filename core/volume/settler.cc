#include "core/volume/settler.h"

namespace slade {

Task<> Settler::settle() {
  Reactor& home = Reactor::current();
  const std::vector<std::shared_ptr<Volume>> volumes = catalog_.volumes_without_snapshots();
  for (const std::unique_ptr<Reactor>& reactor : reactors_) {
    co_await reactor->enter();
    for (const std::shared_ptr<Volume>& volume : volumes) {
      if (&volume->reactor() == reactor.get()) volume->seal();
    }
  }
  co_await home.enter();
  co_await committer_.commit_and_settle();
}

void Settler::seal_due_containers() {
  const Clock::Time now = clock_.now();
  for (const std::shared_ptr<Volume>& volume : catalog_.volumes_without_snapshots()) {
    if (volume->seal_timer().is_due(now)) volume->reactor().post([volume] { volume->seal(); });
  }
}

}  // namespace slade
