#pragma once

#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <random>
#include <set>
#include <string>
#include <vector>

#include "core/io/device.h"
#include "core/io/disk_space.h"

namespace rocksdb {
class Env;
}

namespace slade::test {

inline constexpr std::size_t sector_bytes = 512;

// A file or device in memory that knows which of its contents are durable.
class SimulatedFile {
 public:
  [[nodiscard]] const std::string& contents() const { return visible_; }
  void write(std::uint64_t offset, std::string_view bytes);
  void resize(std::uint64_t size) { visible_.resize(size); }
  // It is sparse: a block takes space from when it is written until it is punched out.
  void punch(std::uint64_t offset, std::uint64_t length);
  [[nodiscard]] std::uint64_t taken_bytes() const;
  [[nodiscard]] std::uint64_t bytes_needed_for(std::uint64_t offset, std::uint64_t length) const;
  void sync();
  // As Linux after a failed fsync: the writes stay visible, and no later sync makes them durable.
  void forget_unsynced() { unsynced_.clear(); }
  // Unsynced writes land in any order, each sector on its own or not at all.
  void lose_power(std::mt19937_64& random);

 private:
  std::string visible_;
  std::string durable_;
  std::set<std::uint64_t> allocated_;
  std::vector<std::pair<std::uint64_t, std::string>> unsynced_;
};

// The storage of a simulated host: its devices and RocksDB's files. It counts every I/O, and can fail one
// or stop at one. After a stop all I/O fails, and restarted() gives what the next process would find.
class Machine {
 public:
  enum class Io { device_read, device_write, device_sync, file_read, file_write, file_sync, naming };
  enum class Stop { power_cut, kill };
  using FilePtr = std::shared_ptr<SimulatedFile>;

  struct Plan {
    std::uint64_t stop_at_io = UINT64_MAX;
    Stop stop = Stop::power_cut;
    // The first I/O of that kind from then on fails.
    std::uint64_t fail_at_io = UINT64_MAX;
    Io failing_io = Io::device_write;
    int failure = EIO;
    bool failure_lasts = false;  // then so does each later one
  };

  explicit Machine(std::uint64_t seed);
  ~Machine();

  void set_plan(Plan plan);
  // Runs before each sync of a device, and may block. Set it while no sync is under way.
  std::function<void()> before_device_sync = [] {};

  [[nodiscard]] std::shared_ptr<DeviceOpener> device_opener();
  [[nodiscard]] std::shared_ptr<DiskSpace> disk_space();
  [[nodiscard]] rocksdb::Env* environment() const { return environment_.get(); }

  // Puts the devices and the files on one file system of this size. A write that finds no room there gets
  // ENOSPC, which does not count as a failure: the pool should never have tried it.
  void limit_file_system(std::uint64_t bytes);
  // Another program takes or gives back space, so that this much is available, if it can be.
  void leave_available(std::uint64_t bytes);
  [[nodiscard]] DiskSpace::Figures space() const;
  [[nodiscard]] std::uint64_t metadata_bytes() const;

  [[nodiscard]] bool has_stopped() const;
  // Whether any I/O has failed, by plan or after a stop.
  [[nodiscard]] bool has_failed() const;
  [[nodiscard]] std::uint64_t io_count() const;
  // Stops it now, if it has not stopped.
  void stop();
  // A machine with a copy of the storage, as the stop left it.
  [[nodiscard]] std::unique_ptr<Machine> restarted() const;

  // For the devices and the file system. Counts one I/O, and runs `effect` under the lock with the errno
  // with which the I/O fails, or 0. Returns that errno.
  int perform(Io io, const std::function<void(int failure)>& effect);
  // The same for a write, of which `landed` says how much lands, given the errno.
  int write(Io io, SimulatedFile& file, std::uint64_t offset, std::string_view bytes,
            const std::function<std::size_t(int failure)>& landed);
  int sync(Io io, SimulatedFile& file);
  std::uint64_t random_below(std::uint64_t bound);
  // Looks at the storage, under the lock, without counting an I/O.
  void inspect(const std::function<void()>& look) const;

  // Only under the lock. Changes of names become durable in order.
  [[nodiscard]] const std::map<std::string, FilePtr>& files() const { return storage_.files; }
  using Naming = std::vector<std::pair<std::string, FilePtr>>;  // one atomic change; null removes a name
  void change_names(const Naming& change);
  void sync_names();
  std::uint64_t& reserve_bytes() { return storage_.reserve_bytes; }
  FilePtr& device(const std::string& path) { return storage_.devices[path]; }

 private:
  struct Storage {
    std::map<std::string, FilePtr> devices;
    std::map<std::string, FilePtr> files;
    std::map<std::string, FilePtr> durable_files;
    std::vector<Naming> unsynced_names;
    std::uint64_t capacity_bytes = DiskSpace::Figures().capacity;
    std::uint64_t foreign_bytes = 0;
    std::uint64_t reserve_bytes = 0;

    [[nodiscard]] Storage copy() const;
    void lose_power(std::mt19937_64& random);
  };

  mutable std::recursive_mutex mutex_;
  std::mt19937_64 random_;
  const std::uint64_t next_seed_ = random_();
  Plan plan_;
  std::uint64_t io_count_ = 0;
  bool has_failed_ = false;
  Storage storage_;
  std::optional<Storage> after_stop_;
  std::unique_ptr<rocksdb::Env> environment_;
};

std::unique_ptr<rocksdb::Env> make_environment(Machine& machine);

}  // namespace slade::test
