#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "tools/sladectl/attach/nbd_driver.h"
#include "tools/sladectl/daemon_client.h"

namespace slade::ctl {

// A /dev/nbdX that serves a volume. All that is known of it is in the label that the kernel keeps with it.
struct Attachment {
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
  [[nodiscard]] Json ask_about_volume(const std::filesystem::path& pool) const;

  // Makes the link, and has udev look at the device again.
  void announce() const;
  // Brings the device to the volume's size, if it has another.
  void follow_size(NbdDriver& driver, const Json& volume) const;
  // Writes back what the kernel has cached, and disconnects. Throws EBUSY if the device is in use.
  void detach(NbdDriver& driver, bool daemon_answers) const;
  // Requests that are waiting fail.
  void cut_off(NbdDriver& driver) const;
};

Connections open_connections(const Json& volume, std::size_t count);

}  // namespace slade::ctl
