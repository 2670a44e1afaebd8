#pragma once

#include "core/pool.h"
#include "nbd-frontend/export.h"

namespace slade {

// Offers each of a pool's volumes and snapshots under its own name.
class VolumeExports final : public nbd::ExportDirectory {
 public:
  explicit VolumeExports(Pool& pool) : pool_(pool) {}

  [[nodiscard]] std::vector<std::string> names() const override;
  [[nodiscard]] nbd::ExportInfo describe(const std::string& name) const override;
  [[nodiscard]] std::vector<std::string> bases(const std::string& name) const override;
  std::unique_ptr<nbd::Export> open(const std::string& name, const std::string& client,
                                    const std::vector<std::string>& bases) override;

 private:
  [[nodiscard]] bool is_rotational() const;

  Pool& pool_;
};

}  // namespace slade
