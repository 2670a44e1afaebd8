#pragma once

#include "core/dedup/segments/base_store.h"
#include "post-process/job.h"
#include "post-process/workspace.h"

namespace slade::post {

// A pool's blocks, for the search of one container. What is damaged or cannot be read is simply not found.
class PoolBases final : public BaseStore {
 public:
  // It keeps bases in no more than `most_containers`, which stay in memory until the commit.
  PoolBases(const Job::Parts& parts, Workspace& workspace, ContainerId searched, DomainId domain,
            std::size_t most_containers)
      : parts_(parts),
        workspace_(workspace),
        searched_(searched),
        domain_(domain),
        most_containers_(most_containers) {}

  std::vector<BlockId> look_up(std::span<const format::Anchor> anchors) override;
  std::vector<format::Anchor> anchors_of(ContainerId id) override;
  void read(std::span<BlockId> ids, std::span<std::byte> into) override;
  bool keep(const format::Bases& bases) override;

  // One for each base of each delta.
  std::vector<Hold> take_holds() { return std::move(holds_); }

 private:
  // Null if it cannot have bases for this domain.
  const ContainerPtr& load(ContainerId id);

  const Job::Parts& parts_;
  Workspace& workspace_;
  const ContainerId searched_;
  const DomainId domain_;
  const std::size_t most_containers_;
  ContainerId last_id_{};
  ContainerPtr last_;
  std::set<ContainerId> held_;
  std::vector<Hold> holds_;
};

}  // namespace slade::post
