#include "tools/sladectl/attach/time_out.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "core/base/units.h"

namespace slade::ctl {
namespace {

constexpr std::uint64_t requests_per_queue = 128;
constexpr std::chrono::seconds least_for_slowness = 3 * usual_time_out;
constexpr std::chrono::seconds most_for_slowness = 16 * least_for_slowness;
constexpr std::chrono::minutes time_to_forget_slowness{30};

}  // namespace

std::chrono::seconds time_out_for_limits(const Json& volume, std::size_t queues) {
  const auto seconds_for = [&](std::uint64_t units_per_request, const char* limit) -> std::uint64_t {
    const auto rate = volume.find(limit);
    if (rate == volume.end() || rate->is_null() || *rate == 0) return 0;
    return queues * requests_per_queue * units_per_request / rate->get<std::uint64_t>();
  };
  return usual_time_out + std::chrono::seconds(seconds_for(1, "iops_limit") +
                                               seconds_for(most_request_kib * kib, "bandwidth_limit"));
}

std::chrono::seconds TimeOutChooser::choose(std::chrono::seconds for_limits, Time now) {
  if (for_slowness_.count() > 0 && now - changed_at_ >= time_to_forget_slowness) {
    for_slowness_ = for_slowness_ > least_for_slowness ? for_slowness_ / 2 : std::chrono::seconds(0);
    changed_at_ = now;
  }
  return for_limits + for_slowness_;
}

void TimeOutChooser::note_expiry(Time now) {
  // A request keeps the time-out with which it began, so the present one cannot have run out yet.
  if (now - changed_at_ < for_slowness_) return;
  for_slowness_ = std::clamp(2 * for_slowness_, least_for_slowness, most_for_slowness);
  changed_at_ = now;
}

}  // namespace slade::ctl
