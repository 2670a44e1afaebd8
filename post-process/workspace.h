#pragma once

#include <map>
#include <set>

#include "core/io/reactor.h"
#include "core/pool/store.h"

namespace slade::post {

// What the background jobs share. They run one at a time, on threads that may block.
struct Workspace {
  Store& store;
  // Has nothing else to do, so reading and unpacking for the jobs holds up no guest.
  Reactor reactor{};
  // Each holds a container. Their pages take memory only once they are used.
  Buffer blocks = Buffer::from_heap(container_slots);
  Buffer packed = Buffer::from_heap(container_slots);
};

// The containers that a run of jobs may work on, and what became of them.
struct Round {
  ContainerId last{UINT64_MAX};
  std::size_t containers_per_step = 64;
  // A container is tried once by each job, so a round ends whatever fails and whatever guests do.
  std::set<ContainerId> passed_over{};
  std::set<ContainerId> moved{};
  // By queue, those for which there was no room.
  std::map<format::Table, std::set<ContainerId>> refused{};
  std::vector<std::string> problems{};
  std::uint64_t blocks_done = 0;

  [[nodiscard]] bool has_lacked_room() const;
  // Logs it too.
  void note_problem(ContainerId id, std::string_view verb, const Error& error);
};

}  // namespace slade::post
