#include "daemon/vhost_sockets.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/volume/names.h"
#include "core/volume/volume_disk.h"

namespace slade {
namespace {

constexpr std::size_t pool_id_bytes_in_serial = 8;

// What its guests are known under. No volume can have this name.
std::string vhost_export_name(std::uint32_t number) {
  return fmt::format("/vhost-{}", number);
}

}  // namespace

class VhostSockets::Opened final : public vhost::Export {
 public:
  Opened(VhostSockets& sockets, std::unique_ptr<Catalog::Attachment> attachment, VolumeDisk::Terms terms,
         ClientRecord record, std::string serial, std::string description)
      : sockets_(sockets),
        clients_(sockets.clients_),
        disk_(std::move(attachment), terms),
        serial_(std::move(serial)),
        description_(std::move(description)),
        is_qemu_(KnownClients::is_qemu(record.peer)) {
    record.size_bytes = disk_.info().size_bytes;
    record.may_write = !disk_.info().read_only;
    was_cut_ = clients_.find_away(record.export_name, record.peer, "").has_value();
    place_ = clients_.note_arrival(record);
    if (record.may_write) clients_.disown_those_away(record.export_name);
    disk_.reactor().run(clients_.save(place_));
  }
  ~Opened() override {
    note_fault(std::nullopt);
    clients_.note_departure(place_, was_cut_ ? KnownClients::Parting::was_cut : KnownClients::Parting::left);
    if (!was_cut_) disk_.reactor().run(clients_.save(place_));
  }

  [[nodiscard]] Disk& disk() override { return disk_; }
  [[nodiscard]] std::string serial() const override { return serial_; }
  [[nodiscard]] std::string description() const override { return description_; }
  [[nodiscard]] bool is_qemu() const override { return is_qemu_; }
  void note_fault(const std::optional<std::string>& fault) override {
    const Lock lock(sockets_.troubles_mutex_);
    sockets_.stopped_disks_.erase(place_);
    if (fault)
      sockets_.stopped_disks_[place_] = fmt::format("the disk of {} has stopped: {}", description_, *fault);
  }
  void note_parting(bool may_return) override { was_cut_ = may_return; }

 private:
  VhostSockets& sockets_;
  KnownClients& clients_;
  VolumeDisk disk_;
  const std::string serial_;
  const std::string description_;
  const bool is_qemu_;
  KnownClients::Place place_ = 0;
  bool was_cut_ = false;
};

VhostSockets::VhostSockets(Pool& pool, KnownClients& clients, const std::filesystem::path& directory,
                           RequestBuffers& buffers, std::size_t descriptors)
    : pool_(pool),
      clients_(clients),
      directory_(std::filesystem::absolute(directory)),
      buffers_(buffers),
      descriptors_(descriptors) {
  tend();
}

std::string VhostSockets::path_of(std::uint32_t number) const {
  return directory_ / fmt::format("vhost-{}.sock", number);
}

std::string VhostSockets::serial_of(std::uint32_t number) const {
  return fmt::format("{}-{}", pool_.directory().id().substr(0, pool_id_bytes_in_serial), number);
}

void VhostSockets::listen(std::uint32_t number) {
  try {
    servers_.try_emplace(
        number, path_of(number), [this, number](const SocketPeer& peer) { return open(number, peer); },
        vhost::Resources{buffers_, descriptors_});
  } catch (const std::system_error& error) {
    throw Error(EAGAIN, "cannot start a thread for it ({}); raise TasksMax= or ulimit -u", error.what());
  }
}

// It listens first, so that a socket which cannot be made is not recorded.
std::string VhostSockets::start(const std::string& name) {
  const Lock lock(mutex_);
  Catalog& catalog = pool_.catalog();
  const auto number_of = [](const Catalog::Listing& listing) {
    const std::uint32_t earlier = listing.record.policy.vhost_number;
    return earlier != 0 ? earlier : raw(listing.volume->id());
  };
  followed_version_ = UINT64_MAX;
  const std::uint32_t number = number_of(catalog.find(name));
  std::error_code ignored;
  if (const auto server = servers_.find(number);
      server != servers_.end() && !std::filesystem::exists(path_of(number), ignored)) {
    if (!server->second.close_if_unused())
      throw Error(EBUSY, "{} has been deleted under a guest; restart sladed to make it again",
                  path_of(number));
    servers_.erase(server);
  }
  listen(number);
  catalog.set_vhost_socket(name, true);
  return path_of(number_of(catalog.find(name)));
}

void VhostSockets::stop(const std::string& name, bool force) {
  const Lock lock(mutex_);
  const format::VolumePolicy policy = pool_.catalog().find(name).record.policy;
  if (!policy.has_vhost_socket) return;
  const std::string action = fmt::format("close the vhost-user socket of {}", name);
  pool_.failure().require_writable();
  clients_.require_none_away(vhost_export_name(policy.vhost_number), action, force);
  if (const auto server = servers_.find(policy.vhost_number);
      server != servers_.end() && !server->second.close_if_unused())
    throw Error(EBUSY, "cannot {}: a guest is connected; stop it, or detach the disk", action);
  followed_version_ = UINT64_MAX;
  servers_.erase(policy.vhost_number);
  pool_.catalog().set_vhost_socket(name, false);
}

void VhostSockets::tend() {
  if (followed_version_ == pool_.catalog().version() && troubles().empty()) return;
  const Lock lock(mutex_);
  const std::uint64_t version = pool_.catalog().version();
  const std::map<std::uint32_t, VolumeId> wanted = pool_.catalog().vhost_sockets();
  std::erase_if(servers_, [&](const auto& each) { return !wanted.contains(each.first); });
  std::vector<std::string> found;
  for (const auto& [number, volume] : wanted) {
    try {
      listen(number);
      servers_.at(number).look_for_news();
    } catch (const Error& error) {
      found.push_back(fmt::format("the vhost-user socket {} is not open: {}", path_of(number), error.what()));
    }
  }
  followed_version_ = version;
  const Lock noting(troubles_mutex_);
  if (found == troubles_) return;
  for (const std::string& trouble : found) log::error("{}", trouble);
  troubles_ = std::move(found);
}

std::vector<std::string> VhostSockets::troubles() const {
  const Lock lock(troubles_mutex_);
  return troubles_;
}

std::vector<std::string> VhostSockets::stopped_disks() const {
  const Lock lock(troubles_mutex_);
  std::vector<std::string> disks;
  for (const auto& [place, fault] : stopped_disks_) disks.push_back(fault);
  return disks;
}

std::unique_ptr<vhost::Export> VhostSockets::open(std::uint32_t number, const SocketPeer& peer) {
  Catalog& catalog = pool_.catalog();
  const std::map<std::uint32_t, VolumeId> sockets = catalog.vhost_sockets();
  if (!sockets.contains(number)) throw Error(ENOENT, "the socket has no volume");
  const VolumeId id = sockets.at(number);
  const format::VolumeRecord record = catalog.find(id).record;
  const std::string export_name = vhost_export_name(number);
  const std::optional<ClientRecord> earlier = clients_.find_away(export_name, peer, "");
  if (earlier && earlier->peer.process && earlier->volume != id)
    throw Error(ESTALE,
                "{} has been rolled back, replaced or given to another guest since this guest had it; "
                "restart the guest",
                record.name);
  const bool only_reads = record.is_snapshot() || record.policy.is_read_only ||
                          pool_.was_opened_read_only() ||
                          (earlier && earlier->peer.process && !earlier->may_write);
  // A VM that was started twice must not take the disk while the first is reconnecting.
  if (!earlier && !only_reads)
    clients_.require_none_away(
        export_name, fmt::format("serve another guest before \"vhost stop {}\"", record.name), false);
  return std::make_unique<Opened>(
      *this, catalog.attach(record.name, peer.description + " over vhost-user", id),
      VolumeDisk::Terms{.is_read_only = only_reads}, ClientRecord{export_name, id, peer}, serial_of(number),
      fmt::format("the guest {} of {} {}", peer.description, kind_of(record.name), record.name));
}

}  // namespace slade
