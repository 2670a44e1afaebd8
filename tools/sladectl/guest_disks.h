#pragma once

#include <string>
#include <vector>

// What QEMU and libvirt must be told in order to use a volume.
namespace slade::ctl {

struct GuestDisk {
  std::string protocol;
  std::vector<std::string> qemu_arguments;  // each option, and then its value
  std::string libvirt_xml;
};

std::string nbd_uri(const std::string& name, const std::string& socket);
GuestDisk nbd_guest_disk(const std::string& name, const std::string& socket, bool is_read_only);
GuestDisk vhost_guest_disk(const std::string& socket, const std::string& serial);

// For pasting into a shell, with an option on each line.
std::string shell_lines(const std::vector<std::string>& qemu_arguments);

inline constexpr std::string_view shared_memory_advice =
    "  -m 2G -object memory-backend-memfd,id=ram,size=2G,share=on -machine memory-backend=ram\n"
    "  <memoryBacking><source type='memfd'/><access mode='shared'/></memoryBacking>\n"
    "From QEMU 9.2 on, write reconnect-ms=1000 in place of reconnect=1.\n";

}  // namespace slade::ctl
