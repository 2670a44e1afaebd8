#include "tests/simulator/machine.h"

#include <rocksdb/env.h>

#include <algorithm>
#include <thread>

#include "core/base/units.h"

namespace slade::test {
namespace {

void put(std::string& contents, std::uint64_t offset, std::string_view bytes) {
  if (offset < contents.size()) bytes.copy(&contents[offset], contents.size() - offset);
}

void apply(const Machine::Naming& change, std::map<std::string, Machine::FilePtr>& files) {
  for (const auto& [name, file] : change) {
    files.erase(name);
    if (file) files[name] = file;
  }
}

}  // namespace

void SimulatedFile::write(std::uint64_t offset, std::string_view bytes) {
  visible_.resize(std::max(visible_.size(), offset + bytes.size()));
  put(visible_, offset, bytes);
  unsynced_.emplace_back(offset, bytes);
  for (std::uint64_t block = offset / block_bytes;
       !bytes.empty() && block < blocks_covering(offset + bytes.size()); ++block)
    allocated_.insert(block);
}

void SimulatedFile::punch(std::uint64_t offset, std::uint64_t length) {
  const std::string zeros(length, '\0');
  put(visible_, offset, zeros);
  unsynced_.emplace_back(offset, zeros);
  allocated_.erase(allocated_.lower_bound(offset / block_bytes),
                   allocated_.lower_bound((offset + length) / block_bytes));
}

std::uint64_t SimulatedFile::taken_bytes() const {
  return allocated_.size() * block_bytes;
}

std::uint64_t SimulatedFile::bytes_needed_for(std::uint64_t offset, std::uint64_t length) const {
  std::uint64_t needed = 0;
  for (std::uint64_t block = offset / block_bytes; block < blocks_covering(offset + length); ++block)
    needed += allocated_.contains(block) ? 0 : block_bytes;
  return needed;
}

void SimulatedFile::sync() {
  durable_.resize(visible_.size());
  for (const auto& [offset, bytes] : unsynced_) put(durable_, offset, bytes);
  unsynced_.clear();
}

void SimulatedFile::lose_power(std::mt19937_64& random) {
  const std::size_t growth = visible_.size() - std::min(visible_.size(), durable_.size());
  durable_.resize(durable_.size() + (random() % 2 == 0 ? growth : random() % (growth + 1)));
  const std::uint64_t percent_kept = std::array{0, 50, 90, 100}.at(random() % 4);
  std::shuffle(unsynced_.begin(), unsynced_.end(), random);
  for (const auto& [offset, bytes] : unsynced_) {
    for (std::size_t at = 0; at < bytes.size();) {
      const std::size_t length = sector_bytes - (offset + at) % sector_bytes;
      if (random() % 100 < percent_kept)
        put(durable_, offset + at, std::string_view(bytes).substr(at, length));
      at += length;
    }
  }
  unsynced_.clear();
  visible_ = durable_;
}

Machine::Storage Machine::Storage::copy() const {
  std::map<FilePtr, FilePtr> copies{{nullptr, nullptr}};
  const auto replace_by_copies = [&](auto& names) {
    for (auto& [name, file] : names) {
      if (!copies.contains(file)) copies[file] = std::make_shared<SimulatedFile>(*file);
      file = copies[file];
    }
  };
  Storage made = *this;
  replace_by_copies(made.devices);
  replace_by_copies(made.files);
  replace_by_copies(made.durable_files);
  for (Naming& change : made.unsynced_names) replace_by_copies(change);
  return made;
}

void Machine::Storage::lose_power(std::mt19937_64& random) {
  unsynced_names.resize(random() % (unsynced_names.size() + 1));
  for (const Naming& change : std::exchange(unsynced_names, {})) apply(change, durable_files);
  files = durable_files;
  for (const auto& [name, file] : files) file->lose_power(random);
  for (const auto& [name, file] : devices) {
    if (file) file->lose_power(random);
  }
}

Machine::Machine(std::uint64_t seed) : random_(seed), environment_(make_environment(*this)) {}

Machine::~Machine() = default;

void Machine::set_plan(Plan plan) {
  const std::lock_guard lock(mutex_);
  plan_ = plan;
}

void Machine::limit_file_system(std::uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  storage_.capacity_bytes = bytes;
}

void Machine::leave_available(std::uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  storage_.foreign_bytes = 0;
  const std::uint64_t available = space().available;
  storage_.foreign_bytes = available - std::min(available, bytes);
}

std::uint64_t Machine::metadata_bytes() const {
  const std::lock_guard lock(mutex_);
  std::uint64_t taken = 0;
  for (const auto& [name, file] : storage_.files) taken += file->taken_bytes();
  return taken;
}

DiskSpace::Figures Machine::space() const {
  const std::lock_guard lock(mutex_);
  std::uint64_t taken = storage_.foreign_bytes + storage_.reserve_bytes + metadata_bytes();
  for (const auto& [name, file] : storage_.devices) taken += file ? file->taken_bytes() : 0;
  return {storage_.capacity_bytes, storage_.capacity_bytes - std::min(storage_.capacity_bytes, taken)};
}

bool Machine::has_stopped() const {
  const std::lock_guard lock(mutex_);
  return after_stop_.has_value();
}

bool Machine::has_failed() const {
  const std::lock_guard lock(mutex_);
  return has_failed_;
}

std::uint64_t Machine::io_count() const {
  const std::lock_guard lock(mutex_);
  return io_count_;
}

void Machine::stop() {
  const std::lock_guard lock(mutex_);
  if (after_stop_) return;
  after_stop_ = storage_.copy();
  if (plan_.stop == Stop::power_cut) after_stop_->lose_power(random_);
}

std::unique_ptr<Machine> Machine::restarted() const {
  const std::lock_guard lock(mutex_);
  auto next = std::make_unique<Machine>(next_seed_);
  next->storage_ = after_stop_.value().copy();
  return next;
}

int Machine::perform(Io io, const std::function<void(int)>& effect) {
  const std::lock_guard lock(mutex_);
  if (++io_count_ >= plan_.stop_at_io) stop();
  int failure = after_stop_ ? EIO : 0;
  if (failure == 0 && io == plan_.failing_io && io_count_ >= plan_.fail_at_io) {
    failure = plan_.failure;
    if (!plan_.failure_lasts) plan_.fail_at_io = UINT64_MAX;
  }
  has_failed_ = has_failed_ || failure != 0;
  effect(failure);
  return failure;
}

int Machine::write(Io io, SimulatedFile& file, std::uint64_t offset, std::string_view bytes,
                   const std::function<std::size_t(int)>& landed) {
  bool has_room = true;
  const int failure = perform(io, [&](int fails) {
    has_room = file.bytes_needed_for(offset, bytes.size()) <= space().available;
    if (has_room) file.write(offset, bytes.substr(0, landed(fails)));
  });
  return failure != 0 || has_room ? failure : ENOSPC;
}

int Machine::sync(Io io, SimulatedFile& file) {
  // A real sync is slow, and other threads get far meanwhile.
  if (random_below(4) == 0) std::this_thread::sleep_for(std::chrono::microseconds(random_below(600)));
  return perform(io, [&](int failure) { failure == 0 ? file.sync() : file.forget_unsynced(); });
}

std::uint64_t Machine::random_below(std::uint64_t bound) {
  const std::lock_guard lock(mutex_);
  return random_() % bound;
}

void Machine::inspect(const std::function<void()>& look) const {
  const std::lock_guard lock(mutex_);
  look();
}

void Machine::change_names(const Naming& change) {
  apply(change, storage_.files);
  storage_.unsynced_names.push_back(change);
}

void Machine::sync_names() {
  storage_.durable_files = storage_.files;
  storage_.unsynced_names.clear();
}

}  // namespace slade::test
