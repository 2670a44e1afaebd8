#include "tools/sladectl/reports.h"

#include <fmt/chrono.h>
#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "core/base/text.h"
#include "core/base/units.h"
#include "core/volume/names.h"
#include "tools/sladectl/table.h"

namespace slade::ctl {
namespace {

std::string bytes(const Json& of, const char* key) {
  return format_size(of.at(key).get<std::uint64_t>());
}

std::string blocks(const Json& of, const char* key) {
  return format_size(of.at(key).get<std::uint64_t>() * block_bytes);
}

std::string share(const Json& of, const char* part, const char* whole) {
  return percentage(of.at(part), of.at(whole));
}

std::string policy_of(const Json& volume) {
  std::vector<std::string> parts;
  if (volume.at("read_only").get<bool>()) parts.emplace_back("read-only");
  if (volume.value("replica", false)) parts.emplace_back("replica");
  if (volume.value("keep", Json()).is_string())
    parts.push_back("keep " + volume.at("keep").get<std::string>());
  for (const Json& pin : volume.value("pins", Json::array())) {
    const Json& destination = pin.at("destination");
    parts.push_back(
        (pin.at("reason") == "being-sent" ? "being sent" : "last " + pin.at("reason").get<std::string>()) +
        (destination.is_string() ? " to " + printable(destination.get<std::string>()) : ""));
  }
  if (volume.at("write_through").get<bool>()) parts.emplace_back("write-through");
  if (!volume.at("iops_limit").is_null()) parts.push_back(volume.at("iops_limit").dump() + " IOPS");
  if (!volume.at("bandwidth_limit").is_null()) parts.push_back(bytes(volume, "bandwidth_limit") + "/s");
  return fmt::format("{}", fmt::join(parts, ", "));
}

std::string age(const Json& seconds) {
  if (seconds.is_null()) return "never";
  constexpr std::array<std::pair<std::uint64_t, const char*>, 3> units{
      {{86400, "days"}, {3600, "hours"}, {60, "minutes"}}};
  for (const auto& [length, name] : units) {
    if (seconds >= 2 * length) return fmt::format("{} {} ago", seconds.get<std::uint64_t>() / length, name);
  }
  return seconds.dump() + " s ago";
}

std::vector<std::string> saving_row(const char* label, std::uint64_t before_bytes,
                                    std::uint64_t after_bytes) {
  const std::uint64_t saved = before_bytes - std::min(before_bytes, after_bytes);
  if (after_bytes == 0) return {label, format_size(saved)};
  const auto before = static_cast<double>(before_bytes);
  return {label, format_size(saved),
          fmt::format("{}, or {:.2f} to 1", percentage(static_cast<double>(saved), before),
                      before / static_cast<double>(after_bytes))};
}

std::string backlog_outlook(const Json& pool) {
  std::string outlook;
  if (pool.at("backlog_blocks") > 0 && !pool.at("backlog_seconds").is_null()) {
    outlook = fmt::format("{} s of work at {}/s", pool.at("backlog_seconds").dump(),
                          bytes(pool, "background_bytes_per_second"));
    if (pool.value("background_share", 1.0) == 0) outlook += ", once optimize is run";
  }
  if (pool.at("dead_map_pages") > 0)
    outlook += fmt::format("{}deleted data is still being released", outlook.empty() ? "" : "; ");
  return outlook;
}

std::string pool_summary(const Json& pool) {
  const auto logical = pool.at("logical_blocks").get<std::uint64_t>();
  const auto stored = pool.at("stored_blocks").get<std::uint64_t>();
  const auto used = pool.at("used_bytes").get<std::uint64_t>();
  Table table("lrl");
  const auto add_share = [&](const char* label, const char* key) {
    table.add({label, blocks(pool, key), share(pool, key, "written_blocks")});
  };
  table.add({"Written", blocks(pool, "written_blocks"), "since the pool was made"});
  add_share("  zero", "zero_blocks");
  add_share("  deduplicated inline", "inline_deduplicated_blocks");
  add_share("  deduplicated in the background", "post_deduplicated_blocks");
  table.add({"Data in volumes", blocks(pool, "logical_blocks")});
  table.add({"Stored", blocks(pool, "stored_blocks")});
  if (pool.at("kept_duplicate_blocks") > 0)
    table.add({"  duplicates kept by post.min_run", blocks(pool, "kept_duplicate_blocks")});
  // During an upgrade, the daemon may still be one that has no segments.
  if (pool.value("delta_blocks", std::uint64_t{0}) > 0)
    table.add({"  as segments of other blocks", blocks(pool, "delta_blocks"),
               share(pool, "delta_blocks", "stored_blocks")});
  if (pool.value("segments", false) && pool.at("unsearched_blocks") > 0)
    table.add({"  not yet searched for segments", blocks(pool, "unsearched_blocks")});
  if (pool.value("orphan_blocks", std::uint64_t{0}) > 0)
    table.add({"Deleted, and kept as bases", blocks(pool, "orphan_blocks"), "before compression"});
  table.add(saving_row("Saving by deduplication", logical * block_bytes, stored * block_bytes));
  table.add(saving_row("Saving in all", logical * block_bytes, used));
  table.add({"Used", bytes(pool, "used_bytes"),
             fmt::format("{} of {}, plus {} of metadata", share(pool, "used_bytes", "capacity_bytes"),
                         bytes(pool, "capacity_bytes"), bytes(pool, "metadata_bytes"))});
  // During an upgrade, the daemon may still be one that does not count it.
  if (const bool is_whole = pool.value("surveyed", true);
      pool.value("dead_bytes", std::uint64_t{0}) > 0 || !is_whole) {
    table.add({"  dead, to be reclaimed", bytes(pool, "dead_bytes"),
               is_whole ? "" : "or more: the upgraded pool has not been surveyed yet"});
  }
  if (pool.at("dupe_blocks") > 0) table.add({"  copies for faster reading", blocks(pool, "dupe_blocks")});
  table.add({"Free", bytes(pool, "free_bytes")});
  table.add({"Backlog", blocks(pool, "backlog_blocks"), backlog_outlook(pool)});
  return table.render();
}

std::string volume_usage(const Json& volumes) {
  Table table("lrrrrrrrr");
  table.add({"VOLUME", "SIZE", "DATA", "WRITTEN", "ZERO", "INLINE", "BACKGROUND", "STORED", "UNMERGED"});
  for (const Json& volume : volumes) {
    table.add({volume.at("name"), bytes(volume, "size_bytes"), blocks(volume, "logical_blocks"),
               blocks(volume, "written_blocks"), blocks(volume, "zero_blocks"),
               blocks(volume, "inline_deduplicated_blocks"), blocks(volume, "post_deduplicated_blocks"),
               blocks(volume, "stored_blocks"), blocks(volume, "pending_blocks")});
  }
  return table.render();
}

std::string inline_cache(const Json& pool, const Json& volumes) {
  const auto fraction = [](const Json& value) { return value.is_null() ? "-" : percentage(value, 1); };
  Table table("lrrrrl");
  table.add({"VOLUME", "LOCALITY", "CACHE SHARE", "HIT RATE", "THRESHOLD", "ADMITTED"});
  for (const Json& volume : volumes) {
    table.add({volume.at("name"), fraction(volume.at("locality")), fraction(volume.at("cache_share")),
               fraction(volume.at("hit_rate")), volume.at("threshold").dump(),
               volume.at("admitted") ? "yes" : "no"});
  }
  return fmt::format("Inline cache: {}, using {} of {}\n", pool.at("inline_policy").get<std::string>(),
                     bytes(pool, "inline_cache_used_bytes"), bytes(pool, "inline_cache_bytes")) +
         table.render();
}

std::string threshold_range(const Json& thresholds) {
  if (thresholds.is_null()) return "-";
  if (thresholds.at("least") == thresholds.at("most")) return thresholds.at("least").dump();
  return fmt::format("{} to {}, mean {:.1f}", thresholds.at("least").dump(), thresholds.at("most").dump(),
                     thresholds.at("mean").get<double>());
}

std::string replay_notes(const Json& results) {
  std::string notes = "\n";
  const Json& policies = results.at("policies");
  const auto capped = std::find_if(policies.begin(), policies.end(),
                                   [](const Json& policy) { return policy.at("rule") == "capped"; });
  if (capped != policies.end()) {
    const Json& cap = capped->at("threshold_cap");
    notes += fmt::format("capped: {}a run that covers a whole request is always taken.\n",
                         cap.is_null() ? "" : fmt::format("a threshold is at most {}, and ", cap.dump()));
  }
  notes += fmt::format(
      "belady: the optimum for the {} entries that lru has, at threshold 1 and with no prefetching.\n",
      results.at("belady").at("entries").dump());
  if (results.at("threshold").is_string() && policies.size() > 1)
    notes += "Adaptive thresholds follow each policy's hits. --threshold N gives all the same one.\n";
  return notes;
}

}  // namespace

Json volumes_and_snapshots(const Json& stats) {
  Json all = stats.at("volumes");
  all.insert(all.end(), stats.at("snapshots").begin(), stats.at("snapshots").end());
  const auto rank = [](const Json& each) {
    const std::string_view name = each.at("name").get_ref<const std::string&>();
    // A daemon that gives identities lists them in order, whatever the clock did.
    return std::tuple(volume_part(name), kind_of(name) == "snapshot",
                      each.contains("identity") ? 0 : each.at("created_at").get<std::uint64_t>());
  };
  std::stable_sort(all.begin(), all.end(), [&](const Json& a, const Json& b) { return rank(a) < rank(b); });
  return all;
}

std::string alerts_report(const Json& pool) {
  std::string lines;
  for (const Json& each : pool.at("problems"))
    lines += fmt::format("PROBLEM: {}\n", printable(each.get<std::string>()));
  for (const Json& each : pool.at("warnings"))
    lines += fmt::format("WARNING: {}\n", printable(each.get<std::string>()));
  return lines;
}

std::string one_line_report(const Json& stats) {
  const Json& pool = stats.at("pool");
  // During an upgrade, the daemon may still be one that always lists them.
  const std::size_t volumes =
      stats.contains("volumes") ? stats.at("volumes").size() : pool.at("volume_count").get<std::size_t>();
  return fmt::format("{} volumes hold {} in {}, which is {} of the pool; backlog {}\n", volumes,
                     blocks(pool, "logical_blocks"), bytes(pool, "used_bytes"),
                     share(pool, "used_bytes", "capacity_bytes"), blocks(pool, "backlog_blocks"));
}

std::string ages_report(const Json& status) {
  return fmt::format("Last snapshot: {}; last replica: {}; last scrub: {}\n",
                     age(status.at("snapshot_age_seconds")), age(status.at("replica_age_seconds")),
                     age(status.at("scrub_age_seconds")));
}

std::string device_list_report(const Json& stats) {
  Table table("lllrrrrl");
  table.add({"DEVICE", "TIER", "KIND", "CAPACITY", "USED", "READ", "WRITTEN", "STATE"});
  for (const Json& device : stats.at("devices")) {
    table.add({printable(device.at("path").get<std::string>()), device.at("tier"), device.at("kind"),
               bytes(device, "capacity_bytes"), bytes(device, "used_bytes"), bytes(device, "read_bytes"),
               bytes(device, "written_bytes"), device.value("state", "online")});
  }
  return table.render();
}

std::string estimate_report(const Json& results) {
  const std::uint64_t data = results.at("nonzero_blocks").get<std::uint64_t>() * block_bytes;
  Table table("lrl");
  const auto add = [&](const char* label, std::uint64_t size) {
    table.add({label, format_size(size), size == 0 ? "" : "saves " + saving_row(label, data, size).back()});
  };
  table.add({"Size of the images", bytes(results, "size_bytes")});
  table.add({"Data, without zeros", format_size(data)});
  add(results.at("distinct_is_exact") ? "Deduplicated" : "Deduplicated, about",
      results.at("distinct_blocks").get<std::uint64_t>() * block_bytes);
  add("With compression=zstd, about", results.at("zstd_bytes"));
  add("  with post.segments=false", results.at("zstd_bytes_without_segments"));
  add("With compression=dense, about", results.at("dense_bytes"));
  add("  with post.segments=false", results.at("dense_bytes_without_segments"));
  table.add({"Metadata on top, about", bytes(results, "metadata_bytes")});
  return table.render();
}

std::string replay_report(const Json& results) {
  const Json& threshold = results.at("threshold");
  Table table("lrrrrll");
  table.add({"POLICY", "REMOVED INLINE", "OF DUPLICATES", "OF WRITES", "PREFETCHES", "RULE", "THRESHOLD"});
  const auto add = [&](const std::string& name, const Json& row, const std::string& prefetches,
                       const std::string& rule, const std::string& thresholds) {
    const Json& removed = row.at("inline_deduplicated_blocks");
    table.add({name, removed.dump(), percentage(removed, results.at("duplicate_blocks")),
               percentage(removed, results.at("written_blocks")), prefetches, rule, thresholds});
  };
  for (const Json& policy : results.at("policies")) {
    add(policy.at("policy"), policy, policy.at("prefetches").dump(), policy.at("rule"),
        threshold_range(policy.at("thresholds")));
  }
  const Json& belady = results.at("belady");
  add("belady", belady, "-", "-", belady.at("threshold").dump());
  return fmt::format("{} blocks written, of which {} ({}) are duplicates. Cache {}, threshold {}.\n\n",
                     results.at("written_blocks").dump(), results.at("duplicate_blocks").dump(),
                     share(results, "duplicate_blocks", "written_blocks"), bytes(results, "cache_bytes"),
                     threshold.is_string() ? threshold.get<std::string>() : threshold.dump()) +
         table.render() + replay_notes(results);
}

std::string stats_report(const Json& stats) {
  const Json& pool = stats.at("pool");
  std::string report = alerts_report(pool);
  report += (report.empty() ? "" : "\n") + pool_summary(pool);
  const Json& volumes = stats.at("volumes");
  if (!volumes.empty()) report += "\n" + volume_usage(volumes) + "\n" + inline_cache(pool, volumes);
  return report;
}

std::string volume_list_report(const Json& stats) {
  Table table("lrrlrll");
  table.add({"VOLUME", "SIZE", "DATA", "DOMAIN", "CONNECTIONS", "CREATED", "POLICY"});
  for (const Json& volume : volumes_and_snapshots(stats)) {
    table.add({volume.at("name"), bytes(volume, "size_bytes"), blocks(volume, "logical_blocks"),
               volume.at("domain"), volume.at("connections").dump(),
               fmt::format("{:%Y-%m-%d %H:%M}", fmt::localtime(volume.at("created_at").get<std::time_t>())),
               policy_of(volume)});
  }
  return table.render();
}

}  // namespace slade::ctl
