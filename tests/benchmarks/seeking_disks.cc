#include "tests/benchmarks/seeking_disks.h"

#include <algorithm>
#include <utility>
#include <vector>

namespace slade::test {
namespace {

class TimedDevice final : public Device {
 public:
  TimedDevice(std::unique_ptr<Device> real, SeekingDisks& model, std::size_t disk)
      : real_(std::move(real)), model_(model), disk_(disk) {}

  [[nodiscard]] const std::string& path() const override { return real_->path(); }
  [[nodiscard]] std::uint64_t size_bytes() const override { return real_->size_bytes(); }
  void extend(std::uint64_t bytes) override { real_->extend(bytes); }
  void sync_once() override { real_->sync(); }
  void discard(std::uint64_t offset, std::uint64_t length) override { real_->discard(offset, length); }

 private:
  Task<int> read_some(std::uint64_t offset, std::span<const iovec> into) override {
    return pass_on(offset, into, false);
  }
  Task<int> write_some(std::uint64_t offset, std::span<const iovec> from) override {
    return pass_on(offset, from, true);
  }

  Task<int> pass_on(std::uint64_t offset, std::span<const iovec> given, bool writes) {
    std::vector<iovec> pieces(given.begin(), given.end());
    std::size_t length = 0;
    for (const iovec& piece : pieces) length += piece.iov_len;
    model_.transfer(disk_, offset, length);
    Task<> transfer = writes ? real_->write(offset, pieces) : real_->read(offset, std::span(pieces));
    co_await transfer;
    co_return static_cast<int>(length);
  }

  std::unique_ptr<Device> real_;
  SeekingDisks& model_;
  std::size_t disk_;
};

}  // namespace

std::unique_ptr<Device> SeekingDisks::open(const std::string& path, IfMissing if_missing) {
  const std::lock_guard lock(mutex_);
  disks_.emplace_back();
  return std::make_unique<TimedDevice>(DeviceOpener::open(path, if_missing), *this, disks_.size() - 1);
}

void SeekingDisks::transfer(std::size_t disk, std::uint64_t offset, std::uint64_t length) {
  const std::lock_guard lock(mutex_);
  const std::uint64_t head = std::exchange(disks_[disk].head, offset + length);
  disks_[disk].busy_seconds += seconds_for(head, offset, length);
}

double SeekingDisks::take_seconds() {
  const std::lock_guard lock(mutex_);
  double longest = 0;
  for (Disk& disk : disks_) longest = std::max(longest, std::exchange(disk.busy_seconds, 0));
  return longest;
}

}  // namespace slade::test
