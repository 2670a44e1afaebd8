#pragma once

#include "core/pool.h"
#include "daemon/access.h"
#include "nbd-frontend/export.h"

namespace slade {

// Offers each of a pool's volumes and snapshots under its own name. A peer with an identity sees only what it
// has been granted. Any other sees all, and may also ask by id.
class VolumeExports final : public nbd::ExportDirectory {
 public:
  VolumeExports(Pool& pool, const Tenants& tenants) : pool_(pool), tenants_(tenants) {}

  [[nodiscard]] std::vector<std::string> names(const nbd::Peer& peer) const override;
  [[nodiscard]] nbd::ExportInfo describe(const std::string& name, const nbd::Peer& peer) const override;
  [[nodiscard]] std::vector<std::string> bases(const std::string& name, const nbd::Peer& peer) const override;
  std::unique_ptr<nbd::Export> open(const std::string& name, const nbd::Peer& peer,
                                    const std::vector<std::string>& bases) override;

 private:
  [[nodiscard]] Permission permission(const nbd::Peer& peer, const format::VolumeRecord& record) const;
  // What the peer may not use is refused in the same words as what does not exist.
  [[nodiscard]] Catalog::Listing find(const std::string& name, const nbd::Peer& peer) const;
  [[nodiscard]] nbd::ExportInfo fixed_info(const Catalog::Listing& listing, const nbd::Peer& peer) const;

  Pool& pool_;
  const Tenants& tenants_;
};

}  // namespace slade
