#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/bytes.h"
#include "core/base/units.h"

// What ties volumes and snapshots to each other, in one pool and between pools.
namespace slade::format {

// 128 bits that nothing else has. All zeros is none.
struct Identity {
  static Identity random();
  // For what format version 1 gave none: the same facts always give the same.
  static Identity derived_from(std::string_view facts);
  // Throws EINVAL unless it is what text() gives.
  static Identity parse(std::string_view text);

  [[nodiscard]] std::string text() const;
  explicit operator bool() const { return *this != Identity(); }
  auto operator<=>(const Identity&) const = default;

  std::array<char, 16> bytes{};
};

struct Lineage {
  // A snapshot has the same in every pool, so it proves common contents. A replica has another than its
  // source.
  Identity own{};
  // It comes with a new volume, and passes to all its snapshots, clones and replicas.
  Identity family{};
  // The snapshot from which the volume was cloned.
  Identity origin{};
  // For a snapshot: the volume of which it was taken, and a number that rises with each taken of that.
  Identity taker{};
  std::uint64_t serial = 0;

  bool operator==(const Lineage&) const = default;
};

// Who took a snapshot. A person's is never pruned.
enum class Maker : std::uint8_t { person, schedule, replication };

// How many scheduled snapshots to keep, for each length of period.
struct Retention {
  static constexpr std::array<std::string_view, 4> period_names{"hourly", "daily", "weekly", "monthly"};

  // Reads "hourly=24,daily=7" or "none". Throws EINVAL.
  static Retention parse(std::string_view text);

  [[nodiscard]] std::string text() const;
  explicit operator bool() const { return *this != Retention(); }
  bool operator==(const Retention&) const = default;

  std::array<std::uint32_t, period_names.size()> counts{};
};

// Why a later replication needs a snapshot.
struct Pin {
  enum class Role : std::uint8_t {
    being_sent,  // to that pool
    replicated,  // it is the last that that pool has got
    received,    // it is the last that has come, from that pool or a stream
    streamed,    // it is the last that has been sent as a stream
  };

  Role role{};
  std::string pool{};  // its id, if it is known
  std::string destination{};

  bool operator==(const Pin&) const = default;
};

constexpr std::size_t most_deleted_bases = 16;

// How far a snapshot has arrived.
struct Receipt {
  Identity snapshot{};
  Identity base{};
  BlockNumber next{};

  bool operator==(const Receipt&) const = default;
};

void put(ByteWriter& writer, const Identity& identity);
void put(ByteWriter& writer, const Lineage& lineage);
void put(ByteWriter& writer, const std::vector<Identity>& identities);
std::vector<Identity> take_identities(ByteReader& reader);
Identity take_identity(ByteReader& reader);
Lineage take_lineage(ByteReader& reader);

}  // namespace slade::format
