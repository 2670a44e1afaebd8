#pragma once

#include <set>

#include "core/container/container_table.h"
#include "core/journal/journal.h"

namespace slade {

// Containers whose deferred changes of counts have been read, for a commit to apply. It keeps them in memory,
// and so must live until that commit. No two may exist at once.
class RecountBatch {
 public:
  // Takes up to `most` containers, from the id `from` on. It passes over those in `unreadable`, and adds any
  // whose records are damaged, which can only leak space. Blocks.
  RecountBatch(const Metadata& metadata, ContainerTable& table, ContainerId from, std::size_t most,
               std::set<ContainerId>& unreadable);

  // Where the next batch begins. Nothing after the last.
  [[nodiscard]] std::optional<ContainerId> next() const { return next_; }
  [[nodiscard]] std::size_t changed_slots() const { return changed_slots_; }
  // False if it has nothing to add.
  bool add_to(Journal& journal);

 private:
  void take(const Metadata& metadata, ContainerTable& table, ContainerId id);

  std::vector<ContainerPtr> containers_;
  std::vector<Changes::Recount> recounts_;
  std::optional<ContainerId> next_;
  std::size_t changed_slots_ = 0;
};

}  // namespace slade
