#include "core/device/headroom.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/base/units.h"
#include "core/metadata/metadata.h"

namespace slade {
namespace {

namespace fs = std::filesystem;
using SteadyClock = std::chrono::steady_clock;

constexpr std::chrono::microseconds measurement_lifetime{200};
// With this much beyond the margin, a measurement lasts longer, but only for a few writes.
constexpr std::uint64_t ample_room_bytes = gib;
constexpr std::chrono::milliseconds ample_measurement_lifetime{10};
constexpr std::uint64_t most_unmeasured_bytes = 256 * kib;
constexpr std::chrono::seconds time_between_resizes{1};
// Enough to write out every memtable.
constexpr std::uint64_t most_extra_reserve_bytes = 64 * mib;

// Enough to open a closed pool and commit some deletions.
std::uint64_t least_reserve(DiskSpace::Figures space) {
  return std::min(4 * mib, space.capacity / 16);
}

std::uint64_t floor_of(DiskSpace::Figures space) {
  return std::min(16 * mib, space.capacity / 16);
}

}  // namespace

Headroom::Headroom(const fs::path& pool_directory, std::shared_ptr<DiskSpace> space,
                   const StorageStatus& status)
    : space_(std::move(space)),
      status_(status),
      directory_(pool_directory),
      metadata_(directory_ / "metadata"),
      reserve_(directory_ / reserve_file),
      watched_{directory_},
      metadata_bytes_(space_->taken_by(metadata_)) {
  if (const auto source = space_->source_of(metadata_); source && source != space_->source_of(directory_))
    watched_.insert(watched_.begin(), metadata_);
  watched_for_itself_ = watched_.size();
  const DiskSpace::Figures figures = space_->under(directory_);
  if (figures.available <
      floor_of(figures) + std::min<std::uint64_t>(metadata_bytes_, most_extra_reserve_bytes))
    give_up_reserve();
}

Headroom::~Headroom() {
  const DiskSpace::Figures space = space_->under(directory_);
  const std::uint64_t present = space_->taken_by(reserve_);
  const std::uint64_t kept = std::min(least_reserve(space), present + space.available);
  // What is left of it is taken back for the next start.
  if (present > kept || (present < kept && has_given_up_)) space_->set_aside(reserve_, kept);
}

void Headroom::watch(std::span<const fs::path> devices) {
  const Lock lock(watched_mutex_);
  watched_.resize(watched_for_itself_);
  for (const fs::path& device : devices) {
    const std::optional<std::uint64_t> source = space_->source_of(device);
    const auto is_same = [&](const fs::path& other) { return space_->source_of(other) == source; };
    if (source && std::none_of(watched_.begin(), watched_.end(), is_same)) watched_.push_back(device);
  }
}

// A compaction writes its output before it deletes its input, which may be all of the metadata.
std::uint64_t Headroom::margin(DiskSpace::Figures space, bool holds_metadata) const {
  return 2 * floor_of(space) +
         (holds_metadata ? std::min<std::uint64_t>(metadata_bytes_, Metadata::most_compaction_bytes) : 0);
}

bool Headroom::is_measurement_good() const {
  const SteadyClock::duration age = SteadyClock::now() - measured_at_.load();
  const bool lasts_longer = has_ample_room_ && accepted_bytes_ < most_unmeasured_bytes;
  return short_one_ == SIZE_MAX && age <= (lasts_longer ? ample_measurement_lifetime : measurement_lifetime);
}

void Headroom::measure() {
  const Lock lock(watched_mutex_);
  accepted_bytes_ = 0;
  bool is_ample = true;
  std::size_t found = SIZE_MAX;
  for (std::size_t i = 0; i < watched_.size(); ++i) {
    // In this order, so that a write that ends meanwhile counts twice and not never.
    const std::uint64_t unwritten = unwritten_bytes_;
    const DiskSpace::Figures space = space_->under(watched_[i]);
    if (space.available < margin(space, i == 0) + unwritten) found = i;
    is_ample = is_ample && space.available >= margin(space, i == 0) + unwritten + ample_room_bytes;
  }
  has_ample_room_ = is_ample;
  short_one_ = found;
  measured_at_ = SteadyClock::now();
}

std::optional<std::string> Headroom::find_shortage() {
  if (std::optional<std::string> shortage = status_.shortage()) return shortage;
  if (!is_measurement_good()) measure();
  const std::size_t found = short_one_;
  if (found == SIZE_MAX) return std::nullopt;
  const Lock lock(watched_mutex_);
  if (found >= watched_.size()) return std::nullopt;
  return fmt::format("the file system that holds {} is full", watched_[found].string());
}

std::uint64_t Headroom::room_above_floor(DiskSpace::Figures space) {
  return space.available - std::min(space.available, floor_of(space));
}

std::uint64_t Headroom::room_on(const fs::path& path) const {
  const std::uint64_t unwritten = unwritten_bytes_;
  const std::uint64_t room = room_above_floor(space_->under(path));
  return room - std::min(room, unwritten);
}

std::uint64_t Headroom::room_for_recovery() {
  const Lock lock(watched_mutex_);
  std::uint64_t room = UINT64_MAX;
  for (const fs::path& path : watched_) room = std::min(room, room_on(path));
  return room;
}

std::uint64_t Headroom::room_for_compactions() const {
  return room_on(metadata_);
}

void Headroom::give_up_reserve() {
  if (space_->taken_by(reserve_) == 0) return;
  space_->set_aside(reserve_, 0);
  has_given_up_ = true;
  log::warning("the file system of {} is full; using the pool's reserve", directory_.string());
}

void Headroom::tend(std::optional<std::uint64_t> metadata_bytes) {
  const DiskSpace::Figures space = space_->under(directory_);
  if (space.available < floor_of(space)) give_up_reserve();
  if (SteadyClock::now() - resized_at_ < time_between_resizes) return;
  resized_at_ = SteadyClock::now();
  metadata_bytes_ = metadata_bytes ? *metadata_bytes : space_->taken_by(metadata_);
  const std::uint64_t wanted =
      least_reserve(space) + std::min(metadata_bytes_ / mib * mib, most_extra_reserve_bytes);
  const std::uint64_t present = space_->taken_by(reserve_);
  const bool may_grow = present < wanted && space.available >= 2 * margin(space, true) + wanted - present;
  if (may_grow || present > wanted + mib) space_->set_aside(reserve_, wanted);
}

}  // namespace slade
