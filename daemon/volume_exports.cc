#include "daemon/volume_exports.h"

#include <absl/strings/numbers.h>

#include "core/error.h"
#include "core/text.h"
#include "core/volume/names.h"
#include "daemon/control_protocol.h"

namespace slade {
namespace {

nbd::ExportInfo present_info(const Volume& volume, nbd::ExportInfo fixed) {
  return {volume.size_bytes(), fixed.read_only || volume.is_read_only(), fixed.rotational,
          volume.writes_through()};
}

class VolumeExport final : public nbd::Export {
 public:
  VolumeExport(std::unique_ptr<Catalog::Attachment> attachment, nbd::ExportInfo fixed)
      : attachment_(std::move(attachment)), volume_(attachment_->volume()), fixed_(fixed) {}

  void add_base(std::unique_ptr<Catalog::Attachment> snapshot) {
    std::unique_ptr<BlockMap> map = volume_.open_base(snapshot->volume());
    bases_.push_back({std::move(snapshot), std::move(map)});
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
  };

  std::unique_ptr<Catalog::Attachment> attachment_;
  std::vector<Base> bases_;
  Volume& volume_;
  nbd::ExportInfo fixed_;
};

}  // namespace

Permission VolumeExports::permission(const nbd::Peer& peer, const format::VolumeRecord& record) const {
  return peer.identity ? tenants_.permission(*peer.identity, record) : Permission::write;
}

Catalog::Listing VolumeExports::find(const std::string& name, const nbd::Peer& peer) const {
  const std::string by_id = control::export_prefix(pool_.store().directory.id());
  if (std::uint32_t id = 0;
      !peer.identity && name.starts_with(by_id) && absl::SimpleAtoi(name.substr(by_id.size()), &id)) {
    return pool_.catalog().find(VolumeId{id});
  }
  try {
    Catalog::Listing found = pool_.catalog().find(name);
    if (permission(peer, found.record) != Permission::none) return found;
  } catch (const Error&) {
    if (!peer.identity) throw;
  }
  throw Error(ENOENT, "{} has been granted no export named \"{}\"", printable(*peer.identity),
              printable(name));
}

// What stays the same for the whole of a connection.
nbd::ExportInfo VolumeExports::fixed_info(const Catalog::Listing& listing, const nbd::Peer& peer) const {
  return {.read_only = permission(peer, listing.record) != Permission::write,
          .rotational = pool_.store().devices.medium() == format::Medium::hdd};
}

std::vector<std::string> VolumeExports::names(const nbd::Peer& peer) const {
  std::vector<std::string> found;
  for (const Catalog::Listing& listing : pool_.catalog().list()) {
    if (!is_provisional(listing.record.name) && permission(peer, listing.record) != Permission::none)
      found.push_back(listing.record.name);
  }
  return found;
}

nbd::ExportInfo VolumeExports::describe(const std::string& name, const nbd::Peer& peer) const {
  const Catalog::Listing listing = find(name, peer);
  return present_info(*listing.volume, fixed_info(listing, peer));
}

std::vector<std::string> VolumeExports::bases(const std::string& name, const nbd::Peer& peer) const {
  const std::string own_name = find(name, peer).record.name;
  std::vector<std::string> found = pool_.catalog().snapshots_beside(own_name);
  std::erase_if(found, [&](const std::string& base) {
    return permission(peer, pool_.catalog().find(snapshot_name(volume_part(own_name), base)).record) ==
           Permission::none;
  });
  return found;
}

std::unique_ptr<nbd::Export> VolumeExports::open(const std::string& name, const nbd::Peer& peer,
                                                 const std::vector<std::string>& bases) {
  const auto attach = [&](const Catalog::Listing& listing) {
    return pool_.catalog().attach(listing.record.name, peer.description, listing.volume->id());
  };
  const Catalog::Listing listing = find(name, peer);
  auto disk = std::make_unique<VolumeExport>(attach(listing), fixed_info(listing, peer));
  for (const std::string& base : bases)
    disk->add_base(attach(find(snapshot_name(volume_part(listing.record.name), base), peer)));
  return disk;
}

}  // namespace slade
