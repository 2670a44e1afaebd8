#include "daemon/volume_exports.h"

#include <absl/strings/numbers.h>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/volume/names.h"
#include "daemon/control_protocol.h"

namespace slade {
namespace {

using Parting = KnownClients::Parting;

nbd::ExportInfo present_info(const Volume& volume, nbd::ExportInfo fixed) {
  return {volume.size_bytes(), fixed.read_only || volume.is_read_only(), fixed.rotational,
          volume.writes_through()};
}

constexpr std::chrono::seconds time_between_equal_refusals{10};
constexpr std::size_t most_refusals_in_that_time = 64;

// "" for a client without TLS.
std::string identity_of(const nbd::Peer& peer) {
  return peer.identity.value_or("");
}

}  // namespace

class VolumeExports::Opened final : public nbd::Export {
 public:
  Opened(const VolumeExports& exports, std::unique_ptr<Catalog::Attachment> attachment, const Found& found,
         std::string name, nbd::Peer peer)
      : exports_(exports),
        attachment_(std::move(attachment)),
        volume_(attachment_->volume()),
        fixed_(exports.fixed_info(found)),
        name_(std::move(name)),
        peer_(std::move(peer)),
        permission_(found.permission),
        advertised_(present_info(volume_, fixed_)) {
    // QEMU would hang or abort. This way only the requests that are no longer allowed fail.
    if (found.earlier && KnownClients::needs_same_terms(peer_)) {
      advertised_.read_only = advertised_.read_only && !found.earlier->may_write;
      if (peer_.process) advertised_.size_bytes = std::max(advertised_.size_bytes, found.earlier->size_bytes);
    }
    if (is_provisional(found.listing.record.name)) return;
    place_ = exports_.clients_.note_arrival(
        {name_, volume_.id(), peer_, identity_of(peer_), {}, advertised_.size_bytes, !advertised_.read_only});
    returns_if_lost_ = found.earlier.has_value();
  }
  // Its handshake has failed, if it is still known.
  ~Opened() override {
    if (place_)
      exports_.clients_.note_departure(*place_, returns_if_lost_ ? Parting::was_cut : Parting::left);
  }

  Task<> arrive() override {
    if (place_) co_await exports_.clients_.save(*place_);
  }
  Task<> leave(bool may_return) override {
    const std::optional<KnownClients::Place> place = std::exchange(place_, std::nullopt);
    if (!place) co_return;
    const Parting leaving = has_written_ ? Parting::left : Parting::left_without_writing;
    exports_.clients_.note_departure(*place, may_return ? Parting::was_cut : leaving);
    if (!may_return) co_await exports_.clients_.save(*place);
  }

  [[nodiscard]] nbd::ExportInfo advertised() const override { return advertised_; }
  [[nodiscard]] bool is_still_granted() const override {
    const auto permission_for = [this](const Volume& volume, const std::string& opened_as) {
      const std::optional<Catalog::Listing> listing = exports_.pool_.catalog().look_up(volume.id());
      return listing ? exports_.permission(peer_, listing->record, opened_as) : Permission::none;
    };
    const auto is_granted = [&](const Base& base) {
      return permission_for(base.snapshot->volume(), base.name) != Permission::none;
    };
    return !peer_.identity ||
           (permission_for(volume_, name_) >= (volume_.is_read_only() ? Permission::read : permission_) &&
            std::all_of(bases_.begin(), bases_.end(), is_granted));
  }

  void add_base(std::unique_ptr<Catalog::Attachment> snapshot, const std::string& name) {
    std::unique_ptr<BlockMap> map = volume_.open_base(snapshot->volume());
    bases_.push_back({std::move(snapshot), std::move(map), name});
  }

  [[nodiscard]] Reactor& reactor() const override { return volume_.reactor(); }
  [[nodiscard]] nbd::ExportInfo info() const override { return present_info(volume_, fixed_); }
  [[nodiscard]] bool has_had_company() const override { return attachment_->has_had_company(); }

  Task<> admit(std::uint64_t bytes, const std::atomic<bool>& abandoned) override {
    return volume_.throttle().admit(bytes, abandoned);
  }
  void count_request(RequestKind kind, std::uint64_t bytes, std::chrono::nanoseconds taken) override {
    volume_.count_request(kind, bytes, taken);
  }

  Task<bool> read(std::uint64_t offset, std::uint64_t length, const Buffer& blocks) override {
    return volume_.read(offset, length, blocks.bytes());
  }
  Task<> write(std::uint64_t offset, std::uint64_t length, Buffer blocks) override {
    has_written_ = true;
    return volume_.write(offset, length, std::move(blocks));
  }
  Task<> write_zeroes(std::uint64_t offset, std::uint64_t length) override {
    return volume_.clear(offset, length, Volume::Clearing::zero);
  }
  Task<> trim(std::uint64_t offset, std::uint64_t length) override {
    return volume_.clear(offset, length, Volume::Clearing::trim);
  }
  Task<> cache(std::uint64_t offset, std::uint64_t length) override {
    return volume_.prepare_to_read(offset, length);
  }
  // A mere reader has nothing to flush, and must not use up the error that tells the guest of lost writes.
  Task<> flush() override {
    if (!fixed_.read_only) co_await volume_.flush();
  }

  Task<std::vector<Run>> runs(std::uint64_t offset, std::uint64_t length, std::size_t most,
                              std::optional<std::size_t> base) override {
    BlockMap* const base_map = base ? bases_[*base].map.get() : nullptr;
    const std::vector<Volume::Run> found = co_await volume_.runs(offset, length, most, base_map);
    std::vector<Run> converted;
    converted.reserve(found.size());
    for (const Volume::Run& run : found) converted.push_back({run.length, run.differs});
    co_return converted;
  }

 private:
  struct Base {
    std::unique_ptr<Catalog::Attachment> snapshot;
    std::unique_ptr<BlockMap> map;
    std::string name;
  };

  const VolumeExports& exports_;
  std::unique_ptr<Catalog::Attachment> attachment_;
  std::vector<Base> bases_;
  Volume& volume_;
  const nbd::ExportInfo fixed_;
  const std::string name_;
  const nbd::Peer peer_;
  const Permission permission_;
  nbd::ExportInfo advertised_;
  std::optional<KnownClients::Place> place_;
  bool returns_if_lost_ = false;
  bool has_written_ = false;
};

Permission VolumeExports::permission(const nbd::Peer& peer, const format::VolumeRecord& record,
                                     const std::string& opened_as) const {
  if (!peer.identity) return Permission::write;
  format::VolumeRecord seen = record;
  // Its name is another tenant's now, so only its domain can grant it.
  if (pool_.catalog().is_misnamed(record)) seen.name.clear();
  const Permission granted = tenants_.permission(*peer.identity, seen);
  if (granted != Permission::none || opened_as == record.name) return granted;
  seen.name = opened_as;
  return tenants_.permission(*peer.identity, seen);
}

Catalog::Listing VolumeExports::find_again(const ClientRecord& earlier) const {
  const std::optional<Catalog::Listing> own = pool_.catalog().look_up(earlier.volume);
  if (!own) {
    throw Error(
        ENOENT,
        "the volume that this client had as \"{}\" has been deleted or rolled back; restart the client",
        earlier.export_name);
  }
  if (const std::optional<Catalog::Listing> named = pool_.catalog().look_up(earlier.export_name);
      !earlier.peer.process && named && named->volume != own->volume) {
    throw Error(EBUSY,
                "a client of this host had another volume as \"{}\", and it cannot be told which is meant",
                earlier.export_name);
  }
  return *own;
}

VolumeExports::Found VolumeExports::find(const std::string& name, const nbd::Peer& peer) const {
  Found found{.earlier = clients_.find_away(name, peer, identity_of(peer))};
  const std::string by_id = control::export_prefix(pool_.store().directory.id());
  std::uint32_t id = 0;
  try {
    if (!peer.identity && name.starts_with(by_id) && absl::SimpleAtoi(name.substr(by_id.size()), &id)) {
      found.listing = pool_.catalog().find(VolumeId{id});
    } else {
      found.listing = found.earlier ? find_again(*found.earlier) : pool_.catalog().find(name);
    }
    found.permission = permission(peer, found.listing.record, name);
    if (found.permission != Permission::none) return found;
  } catch (const Error&) {
    if (!peer.identity || found.earlier) throw;
  }
  throw Error(ENOENT, "{} has been granted no export named \"{}\"", printable(*peer.identity),
              printable(name));
}

VolumeExports::Found VolumeExports::find_or_log(const std::string& name, const nbd::Peer& peer) const {
  try {
    return find(name, peer);
  } catch (const Error& error) {
    log_refusal(name, peer, error);
    throw;
  }
}

void VolumeExports::log_refusal(const std::string& name, const nbd::Peer& peer, const Error& error) const {
  const std::string reason = clipped(error.what(), 512);
  const Lock lock(logging_);
  if (const auto now = std::chrono::steady_clock::now(); now >= forget_logged_at_) {
    lately_logged_.clear();
    forget_logged_at_ = now + time_between_equal_refusals;
  }
  const std::string client = peer.host.empty() ? peer.description : peer.host + identity_of(peer);
  const bool is_news =
      lately_logged_.size() < most_refusals_in_that_time && lately_logged_.insert(client + reason).second;
  log::write(is_news ? log::Level::warning : log::Level::debug,
             fmt::format("refused {} the export \"{}\": {}", peer.description, clipped(name, 300), reason));
}

// What stays the same for the whole of a connection.
nbd::ExportInfo VolumeExports::fixed_info(const Found& found) const {
  return {.read_only = found.permission != Permission::write || pool_.store().overlay != nullptr,
          .rotational = pool_.store().devices.medium() == format::Medium::hdd};
}

std::vector<std::string> VolumeExports::names(const nbd::Peer& peer) const {
  std::vector<std::string> found;
  for (const VolumeId id : pool_.catalog().ids()) {
    const std::optional<Catalog::Listing> listing = pool_.catalog().look_up(id);
    if (listing && !is_provisional(listing->record.name) &&
        permission(peer, listing->record, listing->record.name) != Permission::none)
      found.push_back(listing->record.name);
  }
  return found;
}

nbd::ExportInfo VolumeExports::describe(const std::string& name, const nbd::Peer& peer) const {
  const Found found = find_or_log(name, peer);
  return present_info(*found.listing.volume, fixed_info(found));
}

std::optional<std::vector<std::string>> VolumeExports::bases(const std::string& name, const nbd::Peer& peer,
                                                             std::size_t most) const {
  const format::VolumeRecord own = find_or_log(name, peer).listing.record;
  // A volume is only one, so naming all of its snapshots is linear.
  if (most > 0 && !own.is_snapshot()) most = SIZE_MAX;
  const std::vector<VolumeId> ids = pool_.catalog().snapshots_beside(own, most == SIZE_MAX ? most : most + 1);
  if (ids.size() > most) return std::nullopt;
  std::vector<std::string> found;
  for (const VolumeId id : ids) {
    const std::optional<Catalog::Listing> base = pool_.catalog().look_up(id);
    if (base && permission(peer, base->record, base->record.name) != Permission::none)
      found.push_back(base->record.name.substr(base->record.name.find('@') + 1));
  }
  return found;
}

std::unique_ptr<nbd::Export> VolumeExports::open(const std::string& name, const nbd::Peer& peer,
                                                 const std::vector<std::string>& bases) {
  const auto attach = [&](const Catalog::Listing& listing) {
    return pool_.catalog().attach(listing.record.name, peer.description, listing.volume->id());
  };
  try {
    const Found found = find(name, peer);
    auto disk = std::make_unique<Opened>(*this, attach(found.listing), found, name, peer);
    for (const std::string& base : bases) {
      const Catalog::Listing snapshot =
          find(snapshot_name(volume_part(found.listing.record.name), base), peer).listing;
      disk->add_base(attach(snapshot), snapshot.record.name);
    }
    if (found.earlier && found.listing.record.name != name && pool_.catalog().look_up(name)) {
      log::warning("{} asked for {} again, and has been given the volume that it had, which is now {}",
                   peer.description, name, found.listing.record.name);
    }
    return disk;
  } catch (const Error& error) {
    log_refusal(name, peer, error);
    throw;
  }
}

}  // namespace slade
