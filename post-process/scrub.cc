#include "post-process/scrub.h"

#include <bitset>

#include "core/base/text.h"
#include "core/container/resolver.h"

namespace slade::post {
namespace {

using namespace std::chrono_literals;

constexpr std::uint64_t bytes_per_second_beside_guests = 64 * mib;
constexpr auto guests_are_idle_after = 1s;
constexpr auto longest_sleep = 100ms;
constexpr std::size_t most_listed = 4096;
constexpr std::uint64_t ids_per_scan = 4096;

class Scrub {
 public:
  Scrub(const ScrubParts& parts, std::uint64_t total_bytes, const ScrubOptions& options)
      : parts_(parts), options_(options), total_bytes_(total_bytes) {}

  ScrubReport run() {
    for (const Metadata::TableFile& file : parts_.metadata.table_files()) {
      attempt("the metadata", [&] { parts_.metadata.verify(file); });
      pace(file.bytes);
    }
    const std::uint64_t last = parts_.containers.last_id();
    // In stretches, since an open scan keeps RocksDB from deleting old files.
    for (std::uint64_t first = 0; first <= last; first += ids_per_scan) {
      std::vector<ContainerId> ids;
      parts_.metadata.salvage(format::Table::container, first, first + ids_per_scan - 1,
                              [&](std::uint64_t id, auto /*record*/) { ids.push_back(ContainerId{id}); });
      for (const ContainerId id : ids) verify_container(id);
    }
    for (const VolumeId id : parts_.catalog.ids()) {
      if (const std::optional<Catalog::Listing> listing = parts_.catalog.look_up(id)) find_losses(*listing);
    }
    end_loss();
    return std::move(report_);
  }

 private:
  template <class Item>
  void list(std::vector<Item>& items, Item item) {
    if (items.size() < most_listed) return items.push_back(std::move(item));
    report_.is_cut_short = true;
  }

  bool attempt(std::string_view what, const std::function<void()>& work) {
    try {
      work();
      return true;
    } catch (const Error& error) {
      list(report_.causes, fmt::format("{}: {}", what, error.what()));
      return false;
    }
  }

  void verify_container(ContainerId id) {
    ContainerPtr container;
    if (!attempt(fmt::format("container {}", raw(id)), [&] { container = parts_.containers.load(id); }))
      return;
    const format::ContainerRecord record = container->record();
    std::vector<BlockId> ids;
    for (const Slot slot : IdRange<Slot>(record.slots)) {
      if (container->keeps_bytes_of(slot)) ids.emplace_back(id, slot);
    }
    const ReadFaults faults = parts_.reader.read_blocking(reactor_, ids, buffer_.bytes());
    // What cannot be read in a pool that is gone, or is another host's, is not damaged.
    parts_.storage.require_ownership();

    for (const ReadFaults::Damage& damage : faults.damaged) {
      if (damaged_.size() <= most_listed || damaged_.contains(id))
        damaged_[id].set(raw(ids[damage.index].slot()));
      if (report_.is_cut_short ||
          std::find(report_.causes.begin(), report_.causes.end(), damage.cause) != report_.causes.end())
        continue;
      list(report_.causes, damage.cause);
    }
    if (!faults.damaged.empty() && !damaged_.contains(id)) further_damaged_.insert({raw(id), 1});
    report_.damaged_blocks += faults.damaged.size();
    report_.verified_blocks += ids.size();
    pace(ids.size() * block_bytes);
  }

  void pace(std::uint64_t bytes) {
    const bool guests_are_busy = parts_.requests.idle_time() < guests_are_idle_after;
    const std::uint64_t rate =
        options_.bytes_per_second.value_or(guests_are_busy ? bytes_per_second_beside_guests : 0);
    if (rate > 0) resume_at_ += std::chrono::nanoseconds(bytes * 1'000'000'000 / rate);
    for (show_progress(); std::chrono::steady_clock::now() < resume_at_; show_progress()) {
      std::this_thread::sleep_until(std::min(resume_at_, std::chrono::steady_clock::now() + longest_sleep));
    }
    resume_at_ = std::chrono::steady_clock::now();
  }

  void show_progress() const {
    const std::uint64_t done = report_.verified_blocks * block_bytes;
    options_.on_progress(done, std::max(done, total_bytes_));
  }

  // Whether reading the block would fail. Its container's own trouble has been listed already.
  bool is_lost(BlockId id) {
    try {
      // Twice, since a merge may turn the slot into a forward just after it is resolved.
      for (int tries = 0; tries < 2; ++tries) {
        const Resolver::Resolved found = resolver_.resolve_blocking(id);
        if (!found.container || !found.container->keeps_bytes_of(found.id.slot())) continue;
        if (further_damaged_.contains(raw(found.id.container()))) {
          return found.container->is_marked_damaged(found.id.slot()) ||
                 !parts_.reader.read_blocking(reactor_, {&found.id, 1}, buffer_.bytes()).damaged.empty();
        }
        const auto bad = damaged_.find(found.id.container());
        return bad != damaged_.end() && bad->second.test(raw(found.id.slot()));
      }
      return true;
    } catch (const Error&) {
      return true;
    }
  }

  void add_loss(const Catalog::Listing& listing, BlockRange range) {
    const std::uint64_t offset = raw(range.first) * block_bytes;
    const std::uint64_t length = std::min(range.count() * block_bytes, listing.record.size_bytes - offset);
    const std::string& name = listing.record.name;
    if (report_.lost_bytes.empty() || report_.lost_bytes.back().first != name)
      report_.lost_bytes.emplace_back(name, 0);
    report_.lost_bytes.back().second += length;
    if (open_loss_ && (open_loss_->volume != name || open_loss_->offset + open_loss_->length != offset))
      end_loss();
    if (!open_loss_) open_loss_ = {name, offset, 0};
    open_loss_->length += length;
  }

  void end_loss() {
    if (const std::optional<ScrubReport::Loss> loss = std::exchange(open_loss_, std::nullopt))
      options_.on_loss ? options_.on_loss(*loss) : list(report_.losses, *loss);
  }

  // There is no reverse map, so the maps are searched. That also proves them readable.
  void find_losses(const Catalog::Listing& listing) {
    Volume& volume = *listing.volume;
    for (BlockRange rest = BlockRange::covering(0, listing.record.size_bytes); rest.count() > 0;) {
      Volume::Survey survey;
      volume.reactor().run(volume.survey(rest, survey));
      if (survey.failure) {
        list(report_.causes, fmt::format("volume {}: {}", listing.record.name, *survey.failure));
        add_loss(listing, {rest.first, survey.end});
      }
      for (std::size_t i = 0; i < survey.ids.size(); ++i) {
        if (survey.ids[i].is_hole() || !is_lost(survey.ids[i])) continue;
        // A guest may have overwritten the block since the survey.
        const BlockRange one{rest.first + i, rest.first + (i + 1)};
        Volume::Survey again;
        volume.reactor().run(volume.survey(one, again));
        if (again.ids != std::vector{survey.ids[i]}) continue;
        if (report_.causes.empty()) report_.causes.emplace_back("a map names blocks that are not stored");
        add_loss(listing, one);
      }
      rest.first = survey.end;
      pace(survey.ids.size() * sizeof(BlockId));
    }
  }

  const ScrubParts& parts_;
  const ScrubOptions& options_;
  const std::uint64_t total_bytes_;
  Reactor reactor_;
  const Buffer buffer_ = Buffer::from_heap(container_slots);
  std::chrono::steady_clock::time_point resume_at_ = std::chrono::steady_clock::now();
  std::map<ContainerId, std::bitset<container_slots>> damaged_;
  RangeSet further_damaged_;  // containers for which that has no room
  std::optional<ScrubReport::Loss> open_loss_;
  Resolver resolver_{parts_.containers};
  ScrubReport report_;
};

}  // namespace

ScrubReport scrub(const ScrubParts& parts, std::uint64_t total_bytes, const ScrubOptions& options) {
  return Scrub(parts, total_bytes, options).run();
}

}  // namespace slade::post
