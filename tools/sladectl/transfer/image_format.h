#pragma once

#include <optional>
#include <string_view>

namespace slade::ctl {

// A kind of file that is not itself the disk.
struct ImageFormat {
  std::string_view name;  // for a disk image, as QEMU spells it
  bool is_disk_image = true;
  // It takes part of its contents from other files, which a stranger's image could choose.
  bool names_other_files = false;
};

// `head` is the start of the file: 1 MiB, or all of it. Nothing if it looks raw.
std::optional<ImageFormat> recognise_format(std::string_view head);

}  // namespace slade::ctl
