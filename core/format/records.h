#pragma once

#include <bitset>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/units.h"
#include "core/format/deltas.h"
#include "core/format/frames.h"
#include "core/format/lineage.h"

// The records that are written whole. Decoding throws an Error with Cause::damage if one is malformed.
namespace slade::format {

// Counts of 4 KiB blocks, unless they say otherwise, for the pool or for one volume. In a change they wrap
// around.
struct Usage {
  std::uint64_t logical = 0;          // mapped now
  std::uint64_t stored = 0;           // named by a map or a forward, and with bytes of their own
  std::uint64_t pending = 0;          // stored, in a container that is not yet post-processed
  std::uint64_t damaged = 0;          // stored, and known to be unreadable
  std::uint64_t uncompressed = 0;     // stored, in a container on which compression has not been tried
  std::uint64_t on_fast_tier = 0;     // stored, in a container with blocks there
  std::uint64_t kept_duplicates = 0;  // left in place by post.min_run, in containers that still have data
  std::uint64_t written = 0;          // these four: totals since creation
  std::uint64_t zero = 0;
  std::uint64_t inline_deduplicated = 0;
  std::uint64_t post_deduplicated = 0;
  std::uint64_t dead_bytes = 0;  // that compaction can free
  std::uint64_t rewritable = 0;  // containers that wait for the map rewriter
  std::uint64_t deltas = 0;      // stored, as segments
  std::uint64_t orphans = 0;     // kept only as bases of those, and so not among the stored
  std::uint64_t unsearched = 0;  // in processed containers that have not been searched for segments
  std::uint64_t weak = 0;        // in containers that compress, and have not had the strong level

  Usage& operator+=(const Usage& change);
  Usage& operator-=(const Usage& change);
  // With only the totals since creation, which cannot be derived from anything else.
  [[nodiscard]] Usage history() const;
  bool operator==(const Usage&) const = default;
};

struct PoolRecord {
  // The highest ids given out so far.
  std::uint64_t last_container = 0;
  std::uint64_t last_page = 0;
  std::uint64_t last_volume = 0;
  Usage usage;
  std::vector<std::uint64_t> used_blocks;  // by device
  std::uint64_t dead_pages = 0;
  // The redo log whose changes are in the pool, and up to which of its epochs.
  std::uint64_t redo_run = 0;
  Epoch redo_epoch{};
  // No container with a higher id is unsurveyed.
  std::uint64_t last_unsurveyed = 0;

  // For the spare copy: only the ids, rounded up so that it seldom changes.
  [[nodiscard]] PoolRecord id_ceilings() const;
  bool operator==(const PoolRecord&) const = default;
};

enum class Tier : std::uint8_t { capacity, fast };
enum class Medium : std::uint8_t { ssd, hdd };
// Only a device that is online is written to. The others leave the pool once nothing needs them.
enum class DeviceState : std::uint8_t {
  online,
  leaving,  // it can be read
  missing,  // the pool was opened without it
  removed,  // its record stays, so that its place is never reused
};

struct DeviceRecord {
  std::string path;  // where it was last seen; relative to the pool directory if it lies in that
  std::uint64_t blocks = 0;
  Tier tier = Tier::capacity;
  Medium medium = Medium::ssd;
  // Its size when it was last added or grown online, or 0. Settings that know nothing of that cannot undo it.
  std::uint64_t online_blocks = 0;
  std::uint64_t serial = 0;  // as in its label
  // The time in the stamp that it has, and in one that it may have been given since. 0 is none.
  std::uint64_t stamp = 0;
  std::uint64_t next_stamp = 0;
  DeviceState state = DeviceState::online;
  // By block: what a recovery found in the commit log for it, while it was not online.
  std::map<std::uint64_t, std::string> stranded{};

  [[nodiscard]] bool is_present() const { return state <= DeviceState::leaving; }
  bool operator==(const DeviceRecord&) const = default;
};

// How a volume is served.
struct VolumePolicy {
  bool is_read_only = false;
  bool writes_through = false;  // every change is committed before it is answered
  std::uint64_t iops = 0;       // these two: 0 is no limit
  std::uint64_t bytes_per_second = 0;
  Retention keep{};
  bool is_replica = false;  // and so read-only
  // What its vhost-user socket and serial are named after: the id that it had when it first got one, or 0.
  std::uint32_t vhost_number = 0;
  bool has_vhost_socket = false;

  bool operator==(const VolumePolicy&) const = default;
};

// What an operator chose for a volume.
struct VolumeRecord {
  enum class Kind : std::uint8_t { volume, snapshot };

  Kind kind = Kind::volume;
  std::string name;
  std::uint64_t size_bytes = 0;
  std::string domain_name;
  DomainId domain{};
  std::uint64_t created_at = 0;  // seconds since 1970
  VolumePolicy policy{};
  Lineage lineage{};  // none in a record of format version 1
  // These three are for snapshots.
  Maker maker = Maker::person;
  bool was_received = false;
  std::vector<Pin> pins{};
  // For a volume: the last of its snapshots that were deleted while a replica may have been at them.
  std::vector<Identity> deleted_bases{};
  // For the volume in which an unfinished replication is kept.
  std::optional<Receipt> receipt{};

  [[nodiscard]] bool is_snapshot() const { return kind == Kind::snapshot; }
  bool operator==(const VolumeRecord&) const = default;
};

struct MapRoot {
  PageId page{};
  // Pages with this id or a lower one may be shared with other maps, and are copied before they change.
  PageId last_shared{};

  bool operator==(const MapRoot&) const = default;
};

// What writing to a volume changes.
struct VolumeState {
  MapRoot root;
  Usage usage;

  [[nodiscard]] VolumeState spare() const { return {root, {}}; }

  bool operator==(const VolumeState&) const = default;
};

struct ContainerRecord {
  // After post-processing it is `indexed` if the index names any of its slots, and otherwise `done`.
  enum class Stage : std::uint8_t { open, pending, indexed, done };

  Stage stage = Stage::open;
  Compression compression = Compression::none;  // the mode that was last tried on it
  DomainId domain{};
  VolumeId origin{};
  std::uint32_t slots = 0;
  std::vector<Extent> extents;  // none once only forwards are left
  std::set<Slot> damaged{};
  // Slots that were healed, each with a block of its own.
  std::map<Slot, Extent> patches{};

  // With none, slot n is block n of the extents.
  std::vector<Frame> frames{};
  Tier tier = Tier::capacity;         // fast if any extent is
  std::uint32_t kept_duplicates = 0;  // these are not in the index
  // Whether the totals and the queues account for its dead space and its forwards, as those of version 1 did
  // not. The first commit that touches it sees to that.
  bool is_surveyed = false;
  bool is_ordered = false;        // it was written to bring a volume's scattered blocks in order
  bool is_searched = false;       // for segments
  Effort effort = Effort::quick;  // with which it was compressed
  Day compressed_on{};            // for the first time, or else when it was surveyed
  // The slots whose frames are deltas.
  std::bitset<container_slots> delta_frames{};

  // How many slots have a place in the extents, dead or alive.
  [[nodiscard]] std::uint32_t laid_out_slots() const;
  [[nodiscard]] bool has_place_for(Slot slot) const;
  [[nodiscard]] bool is_shrunk() const {
    return !frames.empty() && frames.back().end < laid_out_slots() * block_bytes;
  }
  // The extents and the patches.
  [[nodiscard]] std::vector<Extent> space() const;

  bool operator==(const ContainerRecord&) const = default;
};

// All that it takes to read and verify up to 64 neighbouring slots, copied from their container's records so
// that a cold read needs only this. It is a hint: it says nothing of counts, forwards or leases.
struct Locator {
  static constexpr std::uint32_t slots = 64;

  static std::uint64_t number_for(BlockId id) { return id.packed() / slots; }

  Tier tier = Tier::capacity;
  std::vector<std::uint64_t> checksums;  // zero for a slot that has no place
  // With no frames, its slot n is block n of the extents. Otherwise the first frame starts at this byte.
  std::uint32_t first_byte = 0;
  std::vector<Frame> frames{};
  std::vector<Extent> extents{};
  std::vector<Delta> deltas{};

  bool operator==(const Locator&) const = default;
};

// Copies of blocks, made for the speed of reading. Copy n is block n of the extents.
struct ReadCopyRecord {
  std::vector<BlockId> originals;
  std::vector<Extent> extents;

  bool operator==(const ReadCopyRecord&) const = default;
};

std::string encode(const PoolRecord& record);
std::string encode(const DeviceRecord& record);
std::string encode(const VolumeRecord& record);
std::string encode(const VolumeState& record);
std::string encode(const ContainerRecord& record);
std::string encode(const Locator& record);
std::string encode(const ReadCopyRecord& record);
std::string encode_number(std::uint64_t number);
std::string encode(BlockId id);
std::string encode(DomainId domain);

PoolRecord decode_pool(std::string_view bytes);
DeviceRecord decode_device(std::string_view bytes);
VolumeRecord decode_volume(std::string_view bytes);
VolumeState decode_volume_state(std::string_view bytes);
ContainerRecord decode_container(std::string_view bytes);
Locator decode_locator(std::string_view bytes);
ReadCopyRecord decode_read_copy(std::string_view bytes);
// Seconds since 1970.
std::uint64_t decode_time(std::string_view bytes);
std::uint64_t decode_number(std::string_view bytes, std::uint64_t most = UINT32_MAX);
BlockId decode_block_id(std::string_view bytes);
DomainId decode_domain(std::string_view bytes);

// The checksum of blocks and labels.
std::uint64_t checksum(std::span<const std::byte> bytes);

}  // namespace slade::format
