#include "core/pool/storage.h"

#include "core/base/log.h"
#include "core/commit/remote_sink.h"
#include "core/device/device_opening.h"
#include "core/io/files.h"
#include "core/io/overlay_device.h"
#include "core/io/reactor.h"
#include "core/metadata/overlay_environment.h"

namespace slade {
namespace {

using format::Table;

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

PoolDirectory open_directory(const StorageOptions& options) {
  if (options.overlay && !PoolDirectory::holds_pool(options.directory))
    throw Error(ENOENT, "{} is not a pool", options.directory.string());
  return {options.directory, paths_of(options.devices)};
}

format::PoolRecord stored_pool_record(const Metadata& metadata) {
  return format::decode_pool(metadata.get(format::key(Table::pool, std::uint64_t{0})).value_or(""));
}

OpenedDevices open_recorded_devices(const PoolDirectory& directory, const DeviceOptions& options,
                                    const Metadata& metadata, Reactor& reactor) {
  OpenedDevices devices = open_devices(directory, options, read_device_records(metadata), reactor);
  cover_use(devices, stored_pool_record(metadata).used_blocks);
  return devices;
}

Metadata::Options for_inspection(const PoolDirectory& directory, const StorageOptions& options) {
  return {.directory = directory.metadata_path(),
          .memory_bytes = options.memory.metadata,
          .mode = Metadata::Mode::inspect,
          .environment = options.metadata_environment,
          .open_files = options.metadata_files};
}

// Opening RocksDB for writing replaces its log, so all that could refuse the pool is looked at first.
OpenedDevices inspect_storage(const PoolDirectory& directory, const StorageOptions& options,
                              Reactor& reactor) {
  Metadata metadata(for_inspection(directory, options));
  if (LocalCommits(metadata).has_lost_commits() && !(options.overlay && options.devices.accepts_mismatch)) {
    throw Error(Cause::damage,
                "the log in {} is damaged or missing, and commits that were durable are gone; "
                "\"sladectl check --repair --discard-lost\" accepts the earlier state",
                directory.metadata_path().string());
  }
  return open_recorded_devices(directory, options.devices, metadata, reactor);
}

}  // namespace

void rehearse_opening(StorageOptions options, bool is_running) {
  PoolDirectory directory = PoolDirectory::peek(options.directory, paths_of(options.devices));
  options.devices.opener = std::make_shared<OverlayOpener>(DeviceOpener::Access::peek);
  options.devices.accepts_mismatch = options.devices.accepts_mismatch || is_running;
  Reactor reactor;
  if (directory.is_new()) {
    for (const std::filesystem::path& path : paths_of(options.devices)) {
      if (path.parent_path() != directory.path() && !std::filesystem::is_directory(path.parent_path()))
        throw Error::system(ENOENT, "cannot open device {}", path.string());
    }
    create_devices(directory, options.devices, reactor);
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
    if (records) open_devices(directory, options.devices, *records, reactor);
  }
}

void StorageOptions::keep_changes_in_memory() {
  overlay = make_overlay_environment();
  metadata_environment = overlay.get();
  devices.opener = std::make_shared<OverlayOpener>(DeviceOpener::Access::read);
  devices.space = std::make_shared<UntouchedSpace>();
  memory.fast_cache = 0;
  small_commits.streak = UINT_MAX;
}

Storage::Storage(const StorageOptions& options, FailureState& failure, Reactor& reactor)
    : overlay_(options.overlay),
      directory_(open_directory(options)),
      remote_(options.connect ? options.connect(directory_) : nullptr),
      status_(remote_ ? remote_ : std::make_shared<StorageStatus>()),
      headroom_(directory_.path(), options.devices.space, *status_) {
  remote_ ? open_remote(options, failure, reactor) : open_local(options, reactor);
  headroom_.watch(devices_->paths());
  for (const DeviceMember& member : devices_->members()) {
    if (member.record.state != format::DeviceState::missing) continue;
    log::error("device {} is missing, and what lies on it cannot be read; \"sladectl scrub\" lists that",
               member.device->path());
  }
  for (const std::string& mismatch : devices_->mismatches())
    log::warning("{}; scrub before guests attach", mismatch);
}

void Storage::open_metadata(const StorageOptions& options) {
  if (!overlay_) directory_.upgrade();
  const bool is_new = directory_.is_new();
  const Metadata::Mode if_old = overlay_ ? Metadata::Mode::mend : Metadata::Mode::open;
  metadata_.emplace(Metadata::Options{directory_.metadata_path(), options.memory.metadata,
                                      is_new ? Metadata::Mode::create : if_old, options.metadata_environment,
                                      Headroom::room_above_floor(options.devices.space->under(
                                          is_new ? directory_.path() : directory_.metadata_path())),
                                      options.metadata_files});
}

void Storage::open_local(const StorageOptions& options, Reactor& reactor) {
  devices_.emplace(directory_.is_new() ? create_devices(directory_, options.devices, reactor)
                                       : inspect_storage(directory_, options, reactor));
  open_metadata(options);
  sink_ = std::make_unique<LocalSink>(*metadata_, *devices_, headroom_, options.small_commits,
                                      options.devices.opener, reactor);
  record_devices();
}

// The devices of an old pool are known only once the database has caught up.
void Storage::open_remote(const StorageOptions& options, FailureState& failure, Reactor& reactor) {
  DeviceOptions device_options = options.devices;
  device_options.remote = overlay_ ? lay_overlay(remote_->open_device()) : remote_->open_device();
  if (overlay_) device_options.specs.clear();
  if (!device_options.built_in_capacity_bytes)
    device_options.built_in_capacity_bytes = remote_->capacity_bytes();
  if (directory_.is_new()) devices_.emplace(create_devices(directory_, device_options, reactor));
  open_metadata(options);
  auto sink = std::make_unique<RemoteSink>(*metadata_, *remote_);
  RemoteSink& remote_sink = *sink;
  sink_ = std::move(sink);
  if (!devices_) devices_.emplace(open_recorded_devices(directory_, device_options, *metadata_, reactor));
  record_devices();
  remote_sink.start(failure);
}

// Brings the records into line with the devices as they were opened, and so finishes a creation.
void Storage::record_devices() {
  const std::vector<format::DeviceRecord> recorded = read_device_records(*metadata_);
  const std::vector<DeviceMember> members = devices_->members();
  Metadata::Batch batch(*metadata_);
  for (std::size_t place = 0; place < std::max(recorded.size(), members.size()); ++place) {
    if (place >= members.size()) {
      batch.erase(format::key(Table::device, place));  // left by a creation that was cut short
      batch.erase(format::spare_key(Table::device, place));
    } else if (place >= recorded.size() || recorded[place] != members[place].record) {
      batch.put_twice(Table::device, place, format::encode(members[place].record));
    }
  }
  if (directory_.is_new()) {
    format::PoolRecord record;
    record.used_blocks.resize(members.size());
    batch.put(format::key(Table::pool, std::uint64_t{0}), format::encode(record));
    batch.put(format::spare_key(Table::pool, 0), format::encode(record.id_ceilings()));
  }
  if (!batch.empty()) sink_->write(batch);
  if (directory_.is_new()) {
    if (remote_) remote_->finish_creation(directory_.id());
    directory_.finish_creation();
  }
  record_at_start_ = stored_pool_record(*metadata_);
  if (record_at_start_.used_blocks.size() != members.size())
    throw Error(Cause::damage, "the pool's metadata contradicts itself on the number of devices");
}

}  // namespace slade
