#include "core/volume/read_ahead.h"

#include <absl/cleanup/cleanup.h>

#include <algorithm>
#include <array>
#include <map>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/container/resolver.h"

namespace slade {
namespace {

constexpr std::size_t most_readers = 8;
constexpr std::uint64_t least_sequential_blocks = 64;
constexpr std::uint64_t least_round_blocks = 16;
constexpr std::uint64_t most_round_blocks = 64 * mib / block_bytes;
constexpr std::size_t most_stretches_per_recipe = 256;
constexpr std::size_t most_recipes_per_load = 128;
// Enough to keep every disk busy, and little enough that other guests' reads get between.
constexpr std::size_t most_blocks_ahead_in_flight = 2048;

CopyPlanner::Disks disks_for_copies(const DeviceSet& devices) {
  std::int64_t count = 0;
  for (const DeviceId place : IdRange<DeviceId>(devices.count())) {
    if (devices.tier_of(place) == format::Tier::capacity &&
        devices.state_of(place) == format::DeviceState::online)
      ++count;
  }
  return {devices.medium() == format::Medium::hdd ? CopyPlanner::seek_on_hdd : CopyPlanner::seek_on_ssd,
          std::max<std::int64_t>(count, 1)};
}

// What has to be read of the capacity tier for a block. A frame counts as lying where it starts.
Extent place_to_read(const Resolver::Resolved& block, const DeviceSet& devices) {
  if (!block.container) return {};
  std::array<std::byte, block_bytes> unwritten;
  std::vector<Lease> leases;
  const BlockLocation at = block.container->locate(block.id.slot(), unwritten, leases);
  if (at.kind != BlockLocation::Kind::on_device || devices.tier_of(at.place.device) != format::Tier::capacity)
    return {};
  return {at.place.device, at.place.first,
          at.is_packed() ? blocks_covering(at.frame.offset % block_bytes + at.frame.length) : 1};
}

}  // namespace

// One visit to a container, with a cell for each block.
struct ReadAhead::Fetch {
  Address first;
  ContainerId read_copy{};
  std::vector<WantedBlock> blocks{};
  std::vector<std::pair<std::size_t, BlockCache::Claim>> claims{};
};

void ReadAhead::Reader::release_held() {
  held_from.reset();
  round_claimed.notify_all();
}

std::optional<Task<>> ReadAhead::note_read(BlockRange range) {
  if (!parts_.cache.is_enabled()) return std::nullopt;
  // Requests may arrive a little out of order, and a client that copies skips the holes.
  const std::uint64_t slack = 16 + 2 * range.count();
  const auto is_continued = [&](const std::shared_ptr<Reader>& reader) {
    const BlockNumber reach =
        range.count() >= 16 ? std::max(reader->next, reader->planned_end) : reader->next;
    return range.first + slack >= reader->next && range.first <= reach + slack;
  };
  auto found = std::find_if(readers_.begin(), readers_.end(), is_continued);
  if (found != readers_.end()) {
    (*found)->has_read_twice = true;
  } else if (readers_.size() < most_readers) {
    found = readers_.insert(readers_.end(), std::make_shared<Reader>());
  } else {
    // Random reads replace each other before they replace a sequential reader.
    const auto single = std::find_if(readers_.rbegin(), readers_.rbegin() + most_readers / 2,
                                     [](const auto& each) { return !each->has_read_twice; });
    found = std::prev((*single)->has_read_twice ? readers_.end() : single.base());
    if (found->use_count() > 1) *found = std::make_shared<Reader>();
    **found = {};
  }
  (*found)->blocks_read +=
      range.end > (*found)->next ? std::min(range.count(), range.end - (*found)->next) : 0;
  (*found)->next = std::max((*found)->next, range.end);
  std::rotate(readers_.begin(), found, std::next(found));
  return hold_back(readers_.front(), range);
}

// A request that overtook read-ahead would seek to each of its containers, and the round then again.
std::optional<Task<>> ReadAhead::hold_back(const std::shared_ptr<Reader>& reader, BlockRange range) {
  if (range.end <= reader->planned_end || !(reader->is_fetching || reader->was_cold) || !is_on_hdd())
    return std::nullopt;
  reader->held_from = std::min(reader->position(), range.first);
  if (!reader->is_fetching && is_due(*reader)) tasks_.spawn(run(reader));
  if (reader->is_fetching) return wait_for_round(reader);
  reader->held_from.reset();
  return std::nullopt;
}

Task<> ReadAhead::wait_for_round(std::shared_ptr<Reader> reader) {
  if (reader->held_from) co_await reader->round_claimed.wait();
}

bool ReadAhead::is_due(const Reader& reader) const {
  return !is_closing_ && reader.has_read_twice && reader.blocks_read >= least_sequential_blocks &&
         reader.next >= reader.due_at && std::max(reader.position(), reader.planned_end) < volume_end_;
}

void ReadAhead::keep_ahead(BlockNumber volume_end) {
  volume_end_ = volume_end;
  for (const std::shared_ptr<Reader>& reader : readers_) {
    if (!reader->is_fetching && is_due(*reader)) tasks_.spawn(run(reader));
  }
}

Task<> ReadAhead::run(std::shared_ptr<Reader> reader) {
  reader->is_fetching = true;
  const absl::Cleanup finish = [&reader] {
    reader->is_fetching = false;
    reader->release_held();
  };
  co_await Reactor::current().enter();
  try {
    while (is_due(*reader)) {
      co_await run_round(*reader);
      co_await make_read_copies(reader);
      co_await note_scatter(*reader);
    }
    if (reader->has_left) co_await make_read_copies(reader);
  } catch (const Error& error) {
    log::debug("cannot read ahead: {}", error.what());
    reader->blocks_read = 0;
  }
}

Task<> ReadAhead::run_round(Reader& reader) {
  // On SSDs, one round is consumed while the next is read, and each gets half of the reader's share. On hard
  // disks every round costs its seeks, so it gets the whole share, and starts when the last is nearly used
  // up. Its bounds there do not depend on how far the reader has come since it was due.
  const bool is_on_hdd = this->is_on_hdd();
  const std::uint64_t share =
      parts_.cache.share_for(&reader, parts_.clock.now()) * 15 / (is_on_hdd ? 16 : 32);
  const std::uint64_t full = std::clamp(share, least_round_blocks, most_round_blocks);
  const BlockNumber at = reader.position();
  const std::uint64_t served = reader.blocks_read - std::min(reader.blocks_read, reader.next - at);
  const std::uint64_t memory_blocks =
      std::min(full, (is_on_hdd ? 16 : 4) * std::max(served, least_round_blocks));
  BlockNumber first = std::max(at, reader.planned_end);
  if (is_on_hdd && at <= reader.planned_end) first = std::min(at, reader.due_at);
  const BlockRange rest{first, std::max(first, volume_end_)};
  Recipe recipe = co_await read_recipe(rest, 2 * memory_blocks);
  const AssemblyPlan plan = plan_assembly(recipe.sources, memory_blocks);
  reader.planned_end = plan.area_blocks < recipe.blocks.size() ? recipe.blocks[plan.area_blocks] : recipe.end;
  reader.due_at = is_on_hdd && plan.area_blocks > 0
                      ? recipe.blocks[plan.area_blocks - 1 - plan.area_blocks / 16] + 1
                      : first + (is_on_hdd ? reader.planned_end - first : 0);

  std::vector<Fetch> jobs = claim_visits(recipe, plan, first);
  reader.was_cold = !jobs.empty();
  reader.release_held();
  if (!recipe.places.empty()) {
    if (!past_) past_.emplace();
    for (const Fetch& job : jobs) past_->note(job.blocks.front().id.container(), 2 * memory_blocks);
    jobs = use_read_copies(reader, std::move(jobs), recipe, first);
  }
  co_await fetch_in_order(std::move(jobs));
}

// Every cell is claimed before any read starts, so that the reader waits instead of seeking for itself.
std::vector<ReadAhead::Fetch> ReadAhead::claim_visits(const Recipe& recipe, const AssemblyPlan& plan,
                                                      BlockNumber first) const {
  std::vector<Fetch> jobs;
  for (const AssemblyPlan::Visit& visit : plan.visits) {
    Fetch job{{volume_, first}};
    for (const std::uint32_t position : visit.positions) {
      BlockCache::Claim claim = parts_.cache.claim(recipe.ids[position]);
      if (!claim) continue;
      job.blocks.push_back({recipe.blocks[position] - first, recipe.ids[position], claim.bytes()});
      job.claims.emplace_back(job.blocks.back().index, std::move(claim));
    }
    if (!job.blocks.empty()) jobs.push_back(std::move(job));
  }
  return jobs;
}

Task<BlockNumber> ReadAhead::load(BlockRange range, const std::atomic<bool>& abandoned) {
  if (!parts_.cache.is_enabled()) co_return range.first;
  const Allowance::Permit turn = co_await load_turn_.take(1);
  std::uint64_t room = parts_.cache.share_for(this, parts_.clock.now()) * 15 / 16;
  for (std::size_t left = most_recipes_per_load; left > 0 && room > 0 && range.count() > 0 && !abandoned;
       --left) {
    const Recipe recipe = co_await read_recipe(range, std::min(room, most_blocks_ahead_in_flight));
    const AssemblyPlan plan = plan_assembly(recipe.sources, most_blocks_ahead_in_flight);
    co_await fetch_in_order(claim_visits(recipe, plan, range.first));
    room -= recipe.ids.size();
    range.first = recipe.end;
  }
  co_return range.first;
}

// What is in memory already starts its probation again. That is DASM's eviction rule: a block is kept
// exactly if the coming round needs it.
Task<ReadAhead::Recipe> ReadAhead::read_recipe(BlockRange range, std::size_t most_blocks) {
  Recipe recipe{.end = range.first};
  Resolver resolver(parts_.containers);
  const bool needs_places = parts_.read_copies.is_enabled();
  for (std::size_t left = most_stretches_per_recipe;
       left > 0 && recipe.end < range.end && recipe.ids.size() < most_blocks; --left) {
    const BlockRange rest{recipe.end, range.end};
    const BlockMap::Stretch stretch = co_await map_.find(rest);
    if (!stretch.leaf) recipe.end = stretch.end;
    for (; recipe.end < stretch.end && recipe.ids.size() < most_blocks; recipe.end = recipe.end + 1) {
      BlockId id = BlockMap::at(*stretch.leaf, recipe.end);
      if (id.is_hole()) continue;
      bool is_held = parts_.cache.keep(id);
      Extent place;
      if (!is_held) {
        const Resolver::Resolved found = co_await resolver.resolve(id);
        if (std::exchange(id, found.id) != found.id) is_held = parts_.cache.keep(id);
        if (needs_places) place = place_to_read(found, parts_.devices);
      }
      if (needs_places) recipe.places.push_back(place);
      recipe.blocks.push_back(recipe.end);
      recipe.ids.push_back(id);
      recipe.sources.push_back(is_held ? ContainerId{} : id.container());
    }
    co_await Reactor::current().enter();
  }
  co_return recipe;
}

// Of the leaves that a reader who has come far has passed, or is about to.
Task<> ReadAhead::note_scatter(Reader& reader) {
  constexpr std::uint64_t leaf_blocks = BlockMap::leaf_blocks;
  if (reader.blocks_read < leaf_blocks / 4) co_return;
  const std::uint64_t began = raw(reader.next) - std::min(raw(reader.next), reader.blocks_read);
  reader.judged_end = std::max(reader.judged_end, BlockNumber{began / leaf_blocks * leaf_blocks});
  const BlockNumber end{(raw(reader.planned_end) + leaf_blocks - 1) / leaf_blocks * leaf_blocks};
  while (reader.judged_end < end) {
    const BlockRange rest{reader.judged_end, end};
    const BlockMap::Stretch stretch = co_await map_.find(rest);
    if (stretch.leaf && !find_strays(stretch.leaf->cells.expand()).empty())
      parts_.scattered.note({volume_, rest.first});
    reader.judged_end = stretch.end;
  }
}

// The round is planned as if there were no copies, so they change only where its blocks come from.
std::vector<ReadAhead::Fetch> ReadAhead::use_read_copies(Reader& reader, std::vector<Fetch> jobs,
                                                         const Recipe& recipe, BlockNumber first) const {
  std::vector<CopyPlanner::Visit> visits(jobs.size());
  for (std::size_t i = 0; i < jobs.size(); ++i) {
    for (const WantedBlock& block : jobs[i].blocks) {
      const auto position =
          std::ranges::lower_bound(recipe.blocks, first + block.index) - recipe.blocks.begin();
      const ReadCopies::Copy copy = parts_.read_copies.find(block.id);
      visits[i].push_back({block.id, *(recipe.places.begin() + position), copy.container, copy.place});
    }
  }
  if (!reader.planner) reader.planner.emplace(disks_for_copies(parts_.devices));
  reader.planner->plan_round(visits);

  const Address address{volume_, first};
  std::map<ContainerId, Fetch> of_copies;
  std::vector<Fetch> of_originals;
  for (std::size_t i = 0; i < jobs.size(); ++i) {
    Fetch rest{address};
    for (std::size_t j = 0; j < visits[i].size(); ++j) {
      const ContainerId copy = visits[i][j].copy;
      Fetch& to =
          copy == ContainerId{} ? rest : of_copies.try_emplace(copy, Fetch{address, copy}).first->second;
      to.blocks.push_back(std::move(jobs[i].blocks[j]));
      to.claims.push_back(std::move(jobs[i].claims[j]));
    }
    if (!rest.blocks.empty()) of_originals.push_back(std::move(rest));
  }
  jobs.clear();
  for (auto& [copy, job] : of_copies) jobs.push_back(std::move(job));
  std::ranges::move(of_originals, std::back_inserter(jobs));
  return jobs;
}

// The visits run side by side, but none starts before an earlier one: that would cost a seek there and back.
Task<> ReadAhead::fetch_in_order(std::vector<Fetch> jobs) {
  Allowance in_flight(most_blocks_ahead_in_flight);
  TaskGroup fetches;
  for (Fetch& job : jobs) {
    Allowance::Permit permit = co_await in_flight.take(job.blocks.size());
    // Scratch is handed out in turn, so this waits behind the reads that still lack theirs.
    if (is_on_hdd()) co_await parts_.scratch.acquire(1);
    fetches.spawn(fetch(std::move(job), std::move(permit)));
  }
  co_await fetches.join();
}

Task<> ReadAhead::fetch(Fetch job, Allowance::Permit /*in_flight*/) {
  if (is_closing_) co_return;
  const GuestRead guest{parts_.fast_cache, job.first};
  BlockRead read(parts_.reader, &guest, Marking::wrong_bytes);
  co_await read.locate(job.blocks);
  if (job.read_copy != ContainerId{}) co_await parts_.read_copies.read(job.read_copy, job.blocks);
  co_await read.fetch(job.blocks);
  for (auto& [index, claim] : job.claims) {
    if (!read.faults().has(index)) claim.publish(true);
  }
}

// Between two rounds, the blocks are all in memory, and the writes come between no reads of this reader.
Task<> ReadAhead::make_read_copies(std::shared_ptr<Reader> reader) {
  if (!reader->planner || !past_) co_return;
  CopyPlanner& planner = *reader->planner;
  if (reader->has_left) planner.note_reader_has_left();
  std::vector<ReadCopyBuffer::Victim> victims;
  for (std::vector<BlockId>& used : planner.take_victims()) {
    const bool is_recent = past_->contains(used.front().container());
    victims.push_back({std::move(used), is_recent});
  }
  const ReadCopies::MayWrite may_write = [&](std::span<const Extent> place) {
    return planner.try_spend(place);
  };
  co_await parts_.read_copy_buffer.write(std::move(victims), may_write);
}

void ReadAhead::rest() {
  for (const std::shared_ptr<Reader>& reader : std::exchange(readers_, {})) {
    reader->blocks_read = 0;
    reader->has_left = !is_closing_;
    if (reader->has_left && reader->planner && !reader->is_fetching) tasks_.spawn(make_read_copies(reader));
  }
}

Task<> ReadAhead::close() {
  is_closing_ = true;
  rest();
  co_await tasks_.join();
  is_closing_ = false;
}

}  // namespace slade
