#pragma once

#include <map>
#include <set>

#include "core/base/error.h"
#include "core/base/range_set.h"
#include "core/check/check.h"
#include "core/commit/local_commits.h"

namespace slade::check {

// The metadata under audit. It is told every record that should exist, notes where the metadata differs,
// and for a repair writes those records into a new database.
class Ledger {
 public:
  Ledger(const Metadata& actual, LocalCommits* rebuilt, Report& report);

  [[nodiscard]] const Metadata& actual() const { return actual_; }
  // Nothing if the record is missing or damaged.
  [[nodiscard]] std::optional<std::string> read(const std::string& key) const;
  // Also nothing if `decode` throws.
  template <class Decode>
  auto read(const std::string& key, Decode decode) const
      -> std::optional<decltype(decode(std::string_view()))> {
    try {
      if (const std::optional<std::string> value = read(key)) return decode(*value);
    } catch (const Error& error) {
      if (!error.is(Cause::damage)) throw;
    }
    return std::nullopt;
  }

  // From the spare copy if the record itself is missing or damaged.
  template <class Decode>
  auto read_either(format::Table table, std::uint64_t number, Decode decode) const {
    const auto first = read(format::key(table, number), decode);
    return first ? first : read(format::spare_key(table, number), decode);
  }
  // Visits every record of a table that is numbered by id. One that may exist, but is damaged, has no value.
  void salvage(format::Table table,
               const std::function<void(std::uint64_t, std::optional<std::string_view>)>& visit) const {
    actual_.salvage(table, 0, highest_id_, visit);
  }

  // The record should have this value, in its shortest form. `what` names it in a finding.
  void expect(const std::string& key, const std::string& value, std::string_view what);
  // The same, without a comparison.
  void keep(const std::string& key, std::string_view value);
  // Looks for records that nobody expected, and completes the new database.
  void finish();

  Report& report() { return report_; }

 private:
  const Metadata& actual_;
  LocalCommits* rebuilt_;
  Report& report_;
  std::optional<Metadata::Batch> batch_;
  std::size_t batch_bytes_ = 0;
  std::uint64_t highest_id_ = 0;
  std::map<format::Table, RangeSet> expected_;
};

}  // namespace slade::check
