#include "core/pool/store.h"

#include "core/base/log.h"
#include "core/commit/logged_blocks.h"
#include "core/io/files.h"
#include "core/io/overlay_device.h"
#include "core/io/reactor.h"
#include "core/metadata/overlay_environment.h"

namespace slade {
namespace {

using format::Table;

constexpr unsigned blocking_threads = 4;

class UntouchedSpace final : public DiskSpace {
 public:
  [[nodiscard]] Figures under(const std::filesystem::path& /*path*/) const override { return {}; }
  void set_aside(const std::filesystem::path& /*file*/, std::uint64_t /*bytes*/) override {}
};

std::vector<std::filesystem::path> paths_of(const DeviceOptions& options) {
  std::vector<std::filesystem::path> paths;
  paths.reserve(options.specs.size());
  for (const DeviceSpec& spec : options.specs) paths.push_back(spec.path);
  return paths;
}

PoolDirectory open_directory(const StoreOptions& options) {
  if (options.overlay && !PoolDirectory::holds_pool(options.directory))
    throw Error(ENOENT, "{} is not a pool", options.directory.string());
  return {options.directory, paths_of(options.devices)};
}

format::PoolRecord stored_pool_record(const Metadata& metadata) {
  return format::decode_pool(metadata.get(format::key(Table::pool, std::uint64_t{0})).value_or(""));
}

DeviceSet open_devices(const PoolDirectory& directory, const DeviceOptions& options, const Metadata& metadata,
                       Reactor& reactor) {
  DeviceSet devices = DeviceSet::open(directory, options, read_device_records(metadata), reactor);
  devices.cover(stored_pool_record(metadata).used_blocks);
  return devices;
}

Metadata::Options for_inspection(const PoolDirectory& directory, const StoreOptions& options) {
  return {.directory = directory.metadata_path(),
          .memory_bytes = options.memory.metadata,
          .mode = Metadata::Mode::inspect,
          .environment = options.metadata_environment,
          .open_files = options.metadata_files};
}

// Opening RocksDB for writing replaces its log, so all that could refuse the pool is looked at first.
DeviceSet inspect_storage(const PoolDirectory& directory, const StoreOptions& options, Reactor& reactor) {
  const Metadata metadata(for_inspection(directory, options));
  if (metadata.has_lost_commits() && !(options.overlay && options.devices.accepts_mismatch)) {
    throw Error(Cause::damage,
                "the log in {} is damaged or missing, and commits that were durable are gone; "
                "\"sladectl check --repair --discard-lost\" accepts the earlier state",
                directory.metadata_path().string());
  }
  return open_devices(directory, options.devices, metadata, reactor);
}

std::unique_ptr<Metadata> open_metadata(const PoolDirectory& directory, const StoreOptions& options,
                                        RemoteStore* remote) {
  if (!options.overlay) directory.upgrade();
  const Metadata::Mode if_old = options.overlay ? Metadata::Mode::mend : Metadata::Mode::open;
  return std::make_unique<Metadata>(Metadata::Options{
      directory.metadata_path(), options.memory.metadata,
      directory.is_new() ? Metadata::Mode::create : if_old, options.metadata_environment,
      options.small_commits.log_bytes, remote,
      Headroom::room_above_floor(
          options.devices.space->under(directory.is_new() ? directory.path() : directory.metadata_path())),
      options.metadata_files});
}

std::unique_ptr<Metadata> open_local(PoolDirectory& directory, DeviceSet& devices,
                                     const StoreOptions& options, Reactor& reactor) {
  devices = directory.is_new() ? DeviceSet::create(directory, options.devices, reactor)
                               : inspect_storage(directory, options, reactor);
  std::unique_ptr<Metadata> metadata = open_metadata(directory, options, nullptr);
  finish_logged_commits(*metadata, devices, reactor);
  return metadata;
}

// The local database is only a copy, which may lack any number of the last commits.
std::unique_ptr<Metadata> open_remote(PoolDirectory& directory, RemoteStore& remote, DeviceSet& devices,
                                      const StoreOptions& options, Reactor& reactor) {
  DeviceOptions device_options = options.devices;
  device_options.remote = options.overlay ? lay_overlay(remote.open_device()) : remote.open_device();
  if (options.overlay) device_options.specs.clear();
  if (!device_options.built_in_capacity_bytes)
    device_options.built_in_capacity_bytes = remote.capacity_bytes();
  if (directory.is_new()) devices = DeviceSet::create(directory, device_options, reactor);
  std::unique_ptr<Metadata> metadata = open_metadata(directory, options, &remote);
  metadata->catch_up();
  if (!directory.is_new()) devices = open_devices(directory, device_options, *metadata, reactor);
  return metadata;
}

std::unique_ptr<Metadata> open_storage(PoolDirectory& directory, RemoteStore* remote, DeviceSet& devices,
                                       const StoreOptions& options, Reactor& reactor) {
  const bool is_new = directory.is_new();
  std::unique_ptr<Metadata> metadata = remote != nullptr
                                           ? open_remote(directory, *remote, devices, options, reactor)
                                           : open_local(directory, devices, options, reactor);
  const std::vector<format::DeviceRecord> recorded = read_device_records(*metadata);
  Metadata::Batch batch(*metadata);
  for (std::size_t place = 0; place < std::max(recorded.size(), devices.members().size()); ++place) {
    if (place >= devices.members().size()) {
      batch.erase(format::key(Table::device, place));  // left by a creation that was cut short
      batch.erase(format::spare_key(Table::device, place));
    } else if (place >= recorded.size() || recorded[place] != devices.members()[place].record) {
      batch.put_twice(Table::device, place, format::encode(devices.members()[place].record));
    }
  }
  if (is_new) {
    format::PoolRecord record;
    record.used_blocks.resize(devices.members().size());
    batch.put(format::key(Table::pool, std::uint64_t{0}), format::encode(record));
    batch.put(format::spare_key(Table::pool, 0), format::encode(record.id_ceilings()));
  }
  if (!batch.empty()) metadata->write(batch);
  if (is_new && remote != nullptr) remote->finish_creation(directory.id());
  if (is_new) directory.finish_creation();
  return metadata;
}

format::PoolRecord read_pool_record(const Metadata& metadata, const DeviceSet& devices) {
  format::PoolRecord record = stored_pool_record(metadata);
  if (record.used_blocks.size() != devices.members().size()) {
    throw Error(Cause::damage, "the pool's metadata contradicts itself on the number of devices");
  }
  return record;
}

std::vector<SpaceAllocator::DeviceSpace> space_of(const DeviceSet& devices,
                                                  const format::PoolRecord& record) {
  std::vector<SpaceAllocator::DeviceSpace> spaces;
  for (const DeviceSet::Member& member : devices.members()) {
    spaces.push_back({member.record.blocks, member.capacity_blocks, record.used_blocks[spaces.size()],
                      member.record.tier});
  }
  return spaces;
}

}  // namespace

void rehearse_opening(StoreOptions options, bool is_running) {
  PoolDirectory directory = PoolDirectory::peek(options.directory, paths_of(options.devices));
  options.devices.opener = std::make_shared<OverlayOpener>(DeviceOpener::Access::peek);
  options.devices.accepts_mismatch = options.devices.accepts_mismatch || is_running;
  Reactor reactor;
  if (directory.is_new()) {
    for (const std::filesystem::path& path : paths_of(options.devices)) {
      if (path.parent_path() != directory.path() && !std::filesystem::is_directory(path.parent_path()))
        throw Error::system(ENOENT, "cannot open device {}", path.string());
    }
    DeviceSet::create(directory, options.devices, reactor);
  } else if (!is_running) {
    inspect_storage(directory, options, reactor);
  } else {
    // The daemon may replace files of the metadata while they are being read.
    std::optional<std::vector<format::DeviceRecord>> records;
    claim_patiently([&] {
      try {
        records = read_device_records(Metadata(for_inspection(directory, options)));
      } catch (const Error& error) {
        log::debug("{}", error.what());
      }
      return records.has_value();
    });
    if (records) DeviceSet::open(directory, options.devices, *records, reactor);
  }
}

void StoreOptions::keep_changes_in_memory() {
  overlay = make_overlay_environment();
  metadata_environment = overlay.get();
  devices.opener = std::make_shared<OverlayOpener>(DeviceOpener::Access::read);
  devices.space = std::make_shared<UntouchedSpace>();
  memory.fast_cache = 0;
  small_commits.streak = UINT_MAX;
}

bool Store::is_short_of_space() {
  return space.free_blocks_for_guests() < devices.capacity_blocks() / 8 || headroom.find_shortage();
}

void Store::refill_soon() {
  blocking.submit([this] {
    try {
      space.refill();
    } catch (const Error&) {
      // The next writer meets the same failure, and reports it.
    }
  });
}

Store::Store(const StoreOptions& options, Reactor& reactor)
    : overlay(options.overlay),
      directory(open_directory(options)),
      remote(options.connect ? options.connect(directory) : nullptr),
      headroom(directory.path(), options.devices.space),
      metadata(open_storage(directory, remote.get(), devices, options, reactor)),
      record_at_start(read_pool_record(*metadata, devices)),
      memory(options.memory),
      small_commits(options.small_commits),
      clock(options.clock),
      opener(options.devices.opener),
      buffers(memory.buffers),
      fallback_buffers(memory.fallback_buffers),
      scratch(memory.scratch),
      space(*metadata, space_of(devices, record_at_start)),
      journal({memory.journal_entries(), memory.containers_per_commit()}),
      redo(journal, record_at_start.redo_run),
      container_ids(record_at_start.last_container),
      page_ids(record_at_start.last_page),
      volume_ids(record_at_start.last_volume),
      blocking(blocking_threads),
      containers(*metadata, blocking, memory.containers),
      damage(*metadata, containers) {
  for (const DeviceSet::Member& member : devices.members()) headroom.watch(member.device->path());
  for (const std::string& mismatch : devices.mismatches())
    log::warning("{}; scrub before guests attach", mismatch);
  if (!remote) return;
  headroom.watch_remote([this] { return remote->shortage(); });
  remote->start(*metadata, journal);
}

Store::~Store() {
  if (remote) remote->stop();
}

}  // namespace slade
