#include "tools/sladectl/guest_disks.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_replace.h>
#include <dlfcn.h>
#include <fmt/format.h>

namespace slade::ctl {
namespace {

// How long a guest's I/O waits for a daemon that is restarting.
constexpr int nbd_reconnect_seconds = 600;

std::string in_uri(std::string_view text) {
  std::string escaped;
  for (const unsigned char c : text) {
    const bool is_plain = absl::ascii_isalnum(c) ||
                          std::string_view("/-._~@:").find(static_cast<char>(c)) != std::string_view::npos;
    escaped += is_plain ? std::string(1, static_cast<char>(c)) : fmt::format("%{:02X}", c);
  }
  return escaped;
}

std::string in_xml(std::string_view text) {
  return absl::StrReplaceAll(
      {text.data(), text.size()},
      {{"&", "&amp;"}, {"<", "&lt;"}, {"'", "&apos;"}, {"\n", "&#10;"}, {"\t", "&#9;"}});
}

// An older libvirt refuses the element when it validates, and otherwise drops it without a word.
std::string nbd_reconnect_xml() {
  constexpr unsigned long first_with_reconnect = 9'002'000;
  unsigned long version = first_with_reconnect;
  if (void* const library = dlopen("libvirt.so.0", RTLD_LAZY)) {
    using GetVersion = int (*)(unsigned long*, const char*, unsigned long*);
    if (const auto get = reinterpret_cast<GetVersion>(dlsym(library, "virGetVersion")))
      get(&version, nullptr, nullptr);
  }
  if (version < first_with_reconnect)
    return "<!-- This host's libvirt cannot reconnect NBD, so a restart of sladed stops the guest. -->";
  return fmt::format("<reconnect delay='{}'/> <!-- It needs libvirt 9.2. -->", nbd_reconnect_seconds);
}

}  // namespace

std::string nbd_uri(const std::string& name, const std::string& socket) {
  return fmt::format("nbd+unix:///{}?socket={}", in_uri(name), in_uri(socket));
}

GuestDisk nbd_guest_disk(const std::string& name, const std::string& socket, bool is_read_only) {
  return {
      "nbd",
      {"-drive", fmt::format("file={},format=raw,if=virtio,{},file.reconnect-delay={}", nbd_uri(name, socket),
                             is_read_only ? "readonly=on" : "discard=unmap", nbd_reconnect_seconds)},
      fmt::format(R"(<disk type='network' device='disk'>
  <driver name='qemu' type='raw' cache='none' discard='unmap' error_policy='stop'/>
  <source protocol='nbd' name='{}'>
    <host transport='unix' socket='{}'/>
    {}
  </source>
  <target dev='vda' bus='virtio'/>{}
</disk>
)",
                  in_xml(name), in_xml(socket), nbd_reconnect_xml(), is_read_only ? "\n  <readonly/>" : "")};
}

GuestDisk vhost_guest_disk(const std::string& socket, const std::string& serial) {
  return {"vhost-user",
          {"-chardev",
           fmt::format("socket,id=disk-{},path={},reconnect=1", serial,
                       absl::StrReplaceAll(socket, {{",", ",,"}})),
           "-device", fmt::format("vhost-user-blk-pci,chardev=disk-{}", serial)},
          fmt::format(R"(<disk type='vhostuser' device='disk'>
  <driver name='qemu' type='raw'/>
  <source type='unix' path='{}'>
    <reconnect enabled='yes' timeout='1'/>
  </source>
  <target dev='vda' bus='virtio'/>
</disk>
)",
                      in_xml(socket))};
}

std::string shell_lines(const std::vector<std::string>& qemu_arguments) {
  std::vector<std::string> lines;
  for (std::size_t i = 0; i + 1 < qemu_arguments.size(); i += 2) {
    lines.push_back(fmt::format("{} '{}'", qemu_arguments[i],
                                absl::StrReplaceAll(qemu_arguments[i + 1], {{"'", R"('\'')"}})));
  }
  return absl::StrJoin(lines, " \\\n");
}

}  // namespace slade::ctl
