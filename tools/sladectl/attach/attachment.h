#pragma once

#include <chrono>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tools/sladectl/attach/nbd_driver.h"
#include "tools/sladectl/daemon_client.h"

struct nbd_handle;

namespace slade::ctl {

// A /dev/nbdX that serves a volume. Which one is in the label that the kernel keeps with it.
struct Attachment {
  enum class Lock {
    keepers,        // shared by them. A device with two has some needless work done, and no harm
    later_keepers,  // shared by all but those of release 1
    links,          // for replacing its connections, or changing its time-out
  };
  struct InFlight {
    std::uint64_t reads = 0;
    std::uint64_t writes = 0;

    [[nodiscard]] std::uint64_t total() const { return reads + writes; }
  };

  unsigned device = 0;
  std::string pool_id;
  std::uint64_t volume_id = 0;
  std::string name;  // of the volume when it was attached, and of the link

  static std::vector<Attachment> all();
  // `volume` is the result of "volume-info".
  static std::optional<Attachment> of_volume(const Json& volume);

  // The udev rule reads the name from it.
  [[nodiscard]] std::string label() const;
  [[nodiscard]] std::filesystem::path path() const;
  [[nodiscard]] std::filesystem::path link() const;
  [[nodiscard]] bool still_exists() const;
  // A number from the device's directory in sysfs; 0 if it cannot be read.
  [[nodiscard]] std::uint64_t attribute(const char* file) const;
  // A write under queue/ may wait for the device's requests, and so may a read behind that write.
  void set_attribute(const char* file, std::uint64_t value) const;
  [[nodiscard]] std::uint64_t size_bytes() const { return attribute("size") * 512; }
  [[nodiscard]] InFlight requests_in_flight() const;
  // As many as it has connections, up to the number of processors.
  [[nodiscard]] std::size_t queues() const;
  [[nodiscard]] Json ask_about_volume(const std::filesystem::path& pool,
                                      const char* command = "volume-info") const;
  // `how` is as for flock(). Empty if another process has it.
  [[nodiscard]] FileDescriptor lock(Lock which, int how) const;

  // An upgrade leaves them running, and their resize can deadlock.
  [[nodiscard]] std::vector<pid_t> keepers_of_release_1() const;

  // The kernel does not tell, so it is noted in a file. False for all that release 1 attached.
  [[nodiscard]] bool has_one_connection() const;
  void note_connections(std::size_t count) const;
  // For such a device. NbdDriver::set_time_out() would make it end the connection of a slow request.
  void set_single_time_out(std::chrono::milliseconds time_out) const;

  // Makes the link, and has udev look at the device again.
  void announce() const;
  // Writes back what the kernel has cached, and disconnects. Throws EBUSY if the device is in use.
  void detach(NbdDriver& driver, bool daemon_answers) const;
  // Requests that are waiting fail.
  void cut_off(NbdDriver& driver) const;
};

// Only root can open these, so nobody else can hold one. Empty if another process has it.
FileDescriptor take_lock(const std::string& name, int how);

using NbdHandle = std::unique_ptr<nbd_handle, void (*)(nbd_handle*)>;

NbdHandle open_export(const Json& volume);
Connections open_connections(const Json& volume, std::size_t count);

}  // namespace slade::ctl
