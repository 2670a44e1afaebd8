#include "daemon/access.h"

#include <fnmatch.h>

#include <algorithm>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/volume/names.h"

namespace slade {
namespace {

bool covers(const AccessRule& rule, const format::VolumeRecord& record) {
  const auto matches = [&](const std::string& pattern) {
    return fnmatch(pattern.c_str(), record.name.c_str(), 0) == 0;
  };
  return std::any_of(rule.volumes.begin(), rule.volumes.end(), matches) ||
         std::find(rule.domains.begin(), rule.domains.end(), record.domain_name) != rule.domains.end();
}

}  // namespace

void Tenants::load(const nbd::TlsFiles& files, std::vector<AccessRule> rules, IfLockedOut if_locked_out) {
  const bool has_tls = files != nbd::TlsFiles();
  if (!has_tls && !rules.empty()) {
    throw Error(
        EINVAL,
        "[[access]] needs TLS, which is what proves an identity; set tls.psk_file or tls.certificate");
  }
  auto loaded = has_tls ? std::make_shared<const nbd::TlsCredentials>(files, credentials().get()) : nullptr;
  const nbd::TlsTroubles troubles = loaded ? loaded->find_troubles(std::time(nullptr)) : nbd::TlsTroubles();
  // A list that has expired while in use must not keep a key or a grant from being taken away.
  const std::vector<std::string> known = find_troubles().problems;
  for (const std::string& problem : troubles.problems) {
    if (if_locked_out == IfLockedOut::refuse && std::ranges::count(known, problem) == 0)
      throw Error(EINVAL, "{}", problem);
    log::error("clients with certificates are locked out: {}", problem);
  }
  for (const std::string& warning : troubles.warnings) log::warning("{}", warning);
  if (has_tls && rules.empty()) log::warning("there is no [[access]] rule, so TLS clients can use no volume");
  const Lock lock(mutex_);
  if (credentials_ && !has_tls) throw Error(EINVAL, "turning TLS off needs a restart");
  credentials_ = std::move(loaded);
  rules_ = std::move(rules);
  refusal_.clear();
}

std::shared_ptr<const nbd::TlsCredentials> Tenants::credentials() const {
  const Lock lock(mutex_);
  return credentials_;
}

void Tenants::note_refused_reload(std::string reason) {
  const Lock lock(mutex_);
  refusal_ = std::move(reason);
}

nbd::TlsTroubles Tenants::find_troubles() const {
  const std::shared_ptr<const nbd::TlsCredentials> present = credentials();
  nbd::TlsTroubles troubles = present ? present->find_troubles(std::time(nullptr)) : nbd::TlsTroubles();
  const Lock lock(mutex_);
  if (!refusal_.empty())
    troubles.warnings.push_back("the last reload was refused, so the old keys and rules are in force: " +
                                refusal_);
  return troubles;
}

Permission Tenants::permission(const std::string& identity, const format::VolumeRecord& record) const {
  Permission granted = Permission::none;
  if (is_provisional(record.name)) return granted;
  const Lock lock(mutex_);
  for (const AccessRule& rule : rules_) {
    if (rule.identity != identity || !covers(rule, record)) continue;
    if (rule.is_read_only) return Permission::read;
    granted = Permission::write;
  }
  return granted;
}

}  // namespace slade
