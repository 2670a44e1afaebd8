#include "ceph/pool_facts.h"

#include <absl/strings/numbers.h>

#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/units.h"

namespace slade::ceph {
namespace {

using Json = nlohmann::json;

// A cluster that has no manager does not know its size.
constexpr std::uint64_t capacity_if_unknown = 1024 * gib;
constexpr int erasure_coded_type = 3;

Json ask(Session& session, Json command) {
  command["format"] = "json";
  return Json::parse(session.cluster().ask_monitor(command.dump()));
}

// Gives what `read` makes of the pool's entry in the cluster's map.
template <class Read>
auto examine_pool(Session& session, Read read) {
  try {
    for (const Json& pool : ask(session, {{"prefix", "osd pool ls"}, {"detail", "detail"}})) {
      if (pool.at("pool_id") == session.cluster().pool_id()) return read(pool);
    }
  } catch (const Json::exception& error) {
    throw Error(EPROTO, "cannot understand what a monitor says of {}: {}", session.location().description(),
                error.what());
  }
  throw Error(ENOENT, "{} has been deleted", session.location().description());
}

// How many of an object's copies or chunks amount to its data.
std::uint64_t data_parts(Session& session, const Json& pool) {
  if (pool.at("type") != erasure_coded_type) return 1;
  const Json profile =
      ask(session, {{"prefix", "osd erasure-code-profile get"}, {"name", pool.at("erasure_code_profile")}});
  if (std::uint64_t k = 0; absl::SimpleAtoi(profile.value("k", ""), &k) && k > 0 && k <= pool.at("size"))
    return k;
  // A code that is given layer by layer has no k, and marks its chunks of data.
  const std::string mapping = profile.at("mapping");
  return static_cast<std::uint64_t>(std::count(mapping.begin(), mapping.end(), 'D'));
}

}  // namespace

std::uint64_t usable_bytes(Session& session) {
  const std::uint64_t raw = session.cluster().raw_bytes();
  if (raw == 0) return capacity_if_unknown;
  return examine_pool(session, [&](const Json& pool) {
    return raw / std::max(pool.at("size").get<std::uint64_t>(), std::uint64_t{1}) * data_parts(session, pool);
  });
}

bool has_quota(Session& session) {
  return examine_pool(session, [](const Json& pool) {
    return pool.at("quota_max_bytes") != 0 || pool.at("quota_max_objects") != 0;
  });
}

}  // namespace slade::ceph
