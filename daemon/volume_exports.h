#pragma once

#include "core/base/mutex.h"
#include "core/pool/pool.h"
#include "core/volume/volume_disk.h"
#include "daemon/access.h"
#include "daemon/known_clients.h"
#include "nbd-frontend/export.h"

namespace slade {

// Offers each of a pool's volumes and snapshots under its own name. A peer with an identity sees only what it
// has been granted. Any other sees all, and may also ask by id. A client that has been away gets the volume
// that it had, whatever that is called now.
class VolumeExports final : public nbd::ExportDirectory {
 public:
  VolumeExports(Pool& pool, const Tenants& tenants, KnownClients& clients)
      : pool_(pool), tenants_(tenants), clients_(clients) {}

  [[nodiscard]] std::vector<std::string> names(const nbd::Peer& peer) const override;
  [[nodiscard]] DiskInfo describe(const std::string& name, const nbd::Peer& peer) const override;
  [[nodiscard]] std::optional<std::vector<std::string>> bases(const std::string& name, const nbd::Peer& peer,
                                                              std::size_t most) const override;
  std::unique_ptr<nbd::Export> open(const std::string& name, const nbd::Peer& peer,
                                    const std::vector<std::string>& bases) override;

 private:
  class Opened;
  struct Found {
    Catalog::Listing listing;
    Permission permission = Permission::none;
    std::optional<ClientRecord> earlier{};  // if the client has been away
  };

  // A grant for the name under which a volume was opened follows it through a rename.
  [[nodiscard]] Permission permission(const nbd::Peer& peer, const format::VolumeRecord& record,
                                      const std::string& opened_as) const;
  [[nodiscard]] Catalog::Listing find_again(const ClientRecord& earlier) const;
  // What the peer may not use is refused in the same words as what does not exist.
  [[nodiscard]] Found find(const std::string& name, const nbd::Peer& peer) const;
  [[nodiscard]] Found find_or_log(const std::string& name, const nbd::Peer& peer) const;
  void log_refusal(const std::string& name, const nbd::Peer& peer, const Error& error) const;
  [[nodiscard]] VolumeDisk::Terms terms_for(const Found& found) const;

  Pool& pool_;
  const Tenants& tenants_;
  KnownClients& clients_;
  // A client that tries again and again must not flood the log.
  mutable Mutex logging_;
  mutable std::set<std::string> lately_logged_ ABSL_GUARDED_BY(logging_);
  mutable std::chrono::steady_clock::time_point forget_logged_at_ ABSL_GUARDED_BY(logging_){};
};

}  // namespace slade
