#pragma once

#include <memory>
#include <string>
#include <vector>

#include "core/base/mutex.h"
#include "core/format/records.h"
#include "nbd-frontend/tls.h"

namespace slade {

// Grants one TLS identity the exports that match any of its patterns, or are in any of its domains.
struct AccessRule {
  std::string identity;
  std::vector<std::string> volumes;
  std::vector<std::string> domains;
  bool is_read_only = false;
};

enum class Permission { none, read, write };

// Who can prove an identity, and what each may then use. It can be replaced while in use. Thread-safe.
class Tenants {
 public:
  // A list may expire while the host is down, and that must not keep its other clients from their disks.
  enum class IfLockedOut { refuse, go_on };

  // Throws, and changes nothing, if a file cannot be used.
  void load(const nbd::TlsFiles& files, std::vector<AccessRule> rules, IfLockedOut if_locked_out);

  // It is among the troubles until a load succeeds.
  void note_refused_reload(std::string reason);

  [[nodiscard]] nbd::TlsTroubles find_troubles() const;

  // Null without TLS.
  [[nodiscard]] std::shared_ptr<const nbd::TlsCredentials> credentials() const;
  // A rule that is read-only wins over any other.
  [[nodiscard]] Permission permission(const std::string& identity, const format::VolumeRecord& record) const;

 private:
  mutable Mutex mutex_;
  std::shared_ptr<const nbd::TlsCredentials> credentials_ ABSL_GUARDED_BY(mutex_);
  std::vector<AccessRule> rules_ ABSL_GUARDED_BY(mutex_);
  std::string refusal_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace slade
