#pragma once

#include <algorithm>
#include <deque>
#include <mutex>

#include "core/io/device.h"

namespace slade::test {

// Real files, whose transfers are also timed on a model of hard disks. A transfer that does not start
// where the disk's last one ended costs a seek, or the time to pass over the gap if that is less.
class SeekingDisks final : public DeviceOpener {
 public:
  static constexpr double seek_seconds = 0.008;
  static constexpr double bytes_per_second = 150e6;

  // How long a transfer takes on a disk whose last one ended at `head`.
  static constexpr double seconds_for(std::uint64_t head, std::uint64_t offset, std::uint64_t length) {
    const double to_start =
        offset < head ? seek_seconds
                      : std::min(seek_seconds, static_cast<double>(offset - head) / bytes_per_second);
    return to_start + static_cast<double>(length) / bytes_per_second;
  }

  std::unique_ptr<Device> open(const std::string& path, IfMissing if_missing) override;

  void transfer(std::size_t disk, std::uint64_t offset, std::uint64_t length);
  // The disks work side by side, so this is the time of the busiest, since the last call.
  double take_seconds();

 private:
  struct Disk {
    std::uint64_t head = 0;
    double busy_seconds = 0;
  };

  std::mutex mutex_;
  std::deque<Disk> disks_;
};

}  // namespace slade::test
