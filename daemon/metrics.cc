#include "daemon/metrics.h"

#include <prometheus/collectable.h>
#include <prometheus/exposer.h>
#include <prometheus/metric_family.h>

#include <limits>
#include <nlohmann/json.hpp>

#include "core/error.h"
#include "core/io/listener.h"
#include "core/text.h"
#include "daemon/stats_json.h"

namespace slade {
namespace {

using prometheus::ClientMetric;
using prometheus::MetricFamily;
using prometheus::MetricType;
using Labels = std::vector<ClientMetric::Label>;

// A figure of `stats --json`, as a metric. One whose name ends in "_total" is a counter, and blocks become
// bytes.
struct Figure {
  const char* key;
  const char* name;
  const char* help;
};

constexpr std::array pool_figures{
    Figure{"healthy", "healthy", "1 unless sladectl status reports a problem."},
    Figure{"read_only", "read_only", "1 if a failed write has stopped all changes."},
    Figure{"capacity_bytes", "capacity_bytes", "Space on the devices."},
    Figure{"used_bytes", "used_bytes", "Space in use, after compression."},
    Figure{"free_bytes", "free_bytes", "Space not in use."},
    Figure{"metadata_bytes", "metadata_bytes", "Size of the metadata."},
    Figure{"logical_blocks", "logical_bytes", "Non-zero data mapped in volumes."},
    Figure{"stored_blocks", "stored_bytes", "Data kept after deduplication, before compression."},
    Figure{"damaged_blocks", "damaged_bytes", "Stored data that is known to be unreadable."},
    Figure{"pending_blocks", "pending_bytes", "Data not yet post-processed."},
    Figure{"backlog_blocks", "backlog_bytes", "Background work to do."},
    Figure{"backlog_seconds", "backlog_seconds", "The backlog at the recent rate of work."},
    Figure{"written_blocks", "written_bytes_total", "Data written by guests."},
    Figure{"zero_blocks", "zero_bytes_total", "Written data that was all zeros."},
    Figure{"inline_deduplicated_blocks", "inline_deduplicated_bytes_total", "Duplicates removed inline."},
    Figure{"post_deduplicated_blocks", "post_deduplicated_bytes_total",
           "Duplicates removed in the background."},
    Figure{"read_cache_hits", "read_cache_hits_total", "Blocks read again from memory."},
    Figure{"read_cache_misses", "read_cache_misses_total", "Blocks brought into the read cache."},
};

constexpr std::array volume_figures{
    Figure{"size_bytes", "size_bytes", "Size of the volume."},
    Figure{"logical_blocks", "logical_bytes", "Non-zero data mapped in the volume."},
    Figure{"stored_blocks", "stored_bytes", "Stored data that the volume wrote first."},
    Figure{"connections", "connections", "NBD connections."},
    Figure{"read_errors", "read_errors_total", "Reads that have failed."},
    Figure{"inline_deduplicated_blocks", "inline_deduplicated_bytes_total", "Duplicates removed inline."},
    Figure{"locality", "locality_ratio", "Predicted share of its writes that repeat another of its own."},
    Figure{"cache_share", "cache_share_ratio", "Its share of the fingerprint cache."},
    Figure{"hit_rate", "inline_hit_ratio", "Share of its non-zero writes that were found inline."},
};

constexpr std::array request_figures{
    Figure{"count", "requests_total", "Requests answered."},
    Figure{"bytes", "request_bytes_total", "Bytes that requests covered."},
    Figure{"seconds", "request_seconds_total", "Time that requests took."},
};

constexpr std::array device_figures{
    Figure{"capacity_bytes", "capacity_bytes", "Space on the device."},
    Figure{"used_bytes", "used_bytes", "Space in use on the device."},
    Figure{"read_bytes", "read_bytes_total", "Bytes read from the device."},
    Figure{"written_bytes", "written_bytes_total", "Bytes written to the device."},
};

struct Source {
  const nlohmann::ordered_json* figures;
  Labels labels;
};

void add_families(std::vector<MetricFamily>& families, std::string_view subject,
                  std::span<const Figure> figures, const std::vector<Source>& sources) {
  for (const Figure& figure : figures) {
    const bool is_counter = std::string_view(figure.name).ends_with("_total");
    MetricFamily family{fmt::format("slade_{}_{}", subject, figure.name), figure.help,
                        is_counter ? MetricType::Counter : MetricType::Gauge};
    for (const Source& source : sources) {
      const nlohmann::ordered_json& value = source.figures->at(figure.key);
      if (value.is_null()) continue;
      ClientMetric& metric = family.metric.emplace_back();
      metric.label = source.labels;
      const double number = value.is_boolean() ? static_cast<double>(value.get<bool>()) : value.get<double>();
      metric.counter.value = metric.gauge.value =
          number * (std::string_view(figure.key).ends_with("_blocks") ? double{block_bytes} : 1);
    }
    if (!family.metric.empty()) families.push_back(std::move(family));
  }
}

MetricFamily latency_family(const Latencies& latencies) {
  MetricFamily family{"slade_request_duration_seconds", "From a request's arrival to its reply.",
                      MetricType::Histogram};
  for (std::size_t kind = 0; kind < latencies.size(); ++kind) {
    ClientMetric& metric = family.metric.emplace_back();
    metric.label = {{"operation", std::string(request_kind_names[kind])}};
    ClientMetric::Histogram& histogram = metric.histogram;
    histogram.sample_sum = static_cast<double>(latencies[kind].nanoseconds.get()) / 1e9;
    const auto& bounds = LatencyHistogram::bounds_in_microseconds;
    for (std::size_t i = 0; i <= bounds.size(); ++i) {
      histogram.sample_count += latencies[kind].buckets[i].get();
      histogram.bucket.push_back({histogram.sample_count, i < bounds.size()
                                                              ? static_cast<double>(bounds[i]) / 1e6
                                                              : std::numeric_limits<double>::infinity()});
    }
  }
  return family;
}

class PoolCollector final : public prometheus::Collectable {
 public:
  PoolCollector(Pool& pool, const post::Worker& worker) : pool_(pool), worker_(worker) {}

  [[nodiscard]] std::vector<MetricFamily> Collect() const override {
    const PoolStats stats = pool_.stats();
    const nlohmann::ordered_json all = stats_json(stats, worker_.status());
    std::vector<Source> volumes;
    std::vector<Source> requests;
    std::vector<Source> devices;
    for (const auto& volume : all.at("volumes")) {
      volumes.push_back({&volume, {{"volume", volume.at("name")}, {"domain", volume.at("domain")}}});
      for (const auto& each : volume.at("requests").items()) {
        if (each.value().at("count") > 0)
          requests.push_back({&each.value(), {{"volume", volume.at("name")}, {"operation", each.key()}}});
      }
    }
    for (const auto& device : all.at("devices")) {
      devices.push_back(
          {&device,
           {{"device", printable(device.at("path").get<std::string>())}, {"tier", device.at("tier")}}});
    }
    std::vector<MetricFamily> families;
    add_families(families, "pool", pool_figures, {{&all.at("pool"), {}}});
    add_families(families, "volume", volume_figures, volumes);
    add_families(families, "volume", request_figures, requests);
    add_families(families, "device", device_figures, devices);
    families.push_back(latency_family(stats.latencies));
    return families;
  }

 private:
  Pool& pool_;
  const post::Worker& worker_;
};

}  // namespace

MetricsEndpoint::MetricsEndpoint(const std::string& address, Pool& pool, const post::Worker& worker)
    : collector_(std::make_shared<PoolCollector>(pool, worker)) {
  try {
    exposer_ = std::make_unique<prometheus::Exposer>(std::vector<std::string>{
        "listening_ports", address, "num_threads", "2", "request_timeout_ms", "2000"});
  } catch (const std::exception& error) {
    // The web server does not say why, and a listener of ours does.
    const Listener probe(Listener::TcpAddress{address}, [](FileDescriptor /*socket*/) {});
    throw Error(EIO, "cannot serve metrics on {}: {}", address, error.what());
  }
  exposer_->RegisterCollectable(collector_);
  address_ = fmt::format("{}:{}", address.substr(0, address.rfind(':')), exposer_->GetListeningPorts().at(0));
}

MetricsEndpoint::~MetricsEndpoint() = default;

}  // namespace slade
