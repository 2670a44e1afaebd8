#pragma once

#include "core/commit/container_commit.h"
#include "core/commit/page_commit.h"
#include "core/format/label.h"
#include "core/io/reactor.h"
#include "core/journal/journal.h"
#include "tests/support/basics.h"

namespace slade::test {

// The layers up to the commit, on real metadata, with no thread of their own and no data. The test is the
// committer.
struct BareEngine {
  static constexpr std::uint64_t capacity_blocks = 10'000;
  static constexpr DomainId domain{1};
  static constexpr VolumeId origin{1};

  struct Outcome {
    std::vector<FreedSpace> freed;
    std::vector<BlockId> dead;
    format::Usage usage;  // its change
    PageOutcome pages;
  };

  // Appends blocks to a new container, as a writer does, and seals it.
  std::vector<Hold> store(std::size_t count) {
    static const std::array<std::byte, block_bytes> contents{};
    const ContainerPtr container = containers.create(domain, origin);
    allocator.refill();
    std::vector<Hold> holds;
    const Journal::Entry entry = journal.begin();
    while (holds.size() < count) {
      const Extent place = allocator.allocate(1).at(0);
      const Slot slot = container->append(contents.data(), Fingerprint{1}, holds.size(), place);
      container->finish_write(slot, true);
      entry->append(container->id(), place, contents.data());
      holds.emplace_back(container, slot);
    }
    entry->seal(container->id());
    return holds;
  }

  Outcome commit(const std::function<void()>& before_writing = [] {}) {
    const Changes changes = journal.cut();
    ContainerCommit work({metadata, containers, damage, allocator, devices, 64});
    work.apply(changes);
    work.revisit(unsettled);
    work.settle();
    Metadata::Batch batch(metadata);
    work.write(batch);
    const PageOutcome pages = write_pages(changes, page_ids, batch);
    before_writing();
    metadata.write(batch, Metadata::Write::unsynced);
    work.finish(now);
    unsettled = work.left_unsettled();
    journal.finish_commit();
    return {work.freed(), work.dead(),
            work.usage().contains(origin) ? work.usage().at(origin) : format::Usage(), pages};
  }

  // Each has one committed reference.
  std::vector<BlockId> store_mapped(std::size_t count) {
    std::vector<BlockId> ids;
    for (Hold& hold : store(count)) {
      ids.push_back(hold.id());
      journal.begin()->gain(std::move(hold));
    }
    commit();
    return ids;
  }
  Hold hold(BlockId id) { return Hold::attempt(containers.load(id.container()), id.slot(), domain); }

  // As the next start would find it.
  ContainerPtr reloaded(ContainerId id) { return ContainerTable(metadata, blocking, mib, 0).load(id); }

  ScratchDirectory scratch{"/dev/shm"};
  Clock::Time now{};
  Reactor reactor;
  Metadata metadata{{scratch / "metadata", 8 * mib, Metadata::Mode::create}};
  DeviceSet devices{{.members = {DeviceMember{}}}};
  SpaceAllocator allocator{metadata, {{capacity_blocks + format::label_blocks, capacity_blocks}}};
  BlockingPool blocking{1};
  ContainerTable containers{metadata, blocking, mib, 0};
  DamageList damage{metadata, containers, devices};
  std::vector<ContainerPtr> unsettled;
  IdSource<PageId> page_ids{0};
  FailureState failure;
  Journal journal{{1'000'000, 1'000}, failure};
};

}  // namespace slade::test
