#pragma once

#include <optional>

#include "tools/sladectl/image/formats.h"

// What a file's contents say that it is. These take any bytes, and never throw.
namespace slade::ctl {

struct FileEnds {
  std::string_view head;  // its first 64 KiB, or all of it
  // Its last sector and its size, unless it is a stream that has not ended.
  std::string_view tail;
  std::uint64_t size_bytes = 0;
};

// Raw, if it is nothing else.
const Format& recognise(FileEnds ends);

// Whether it is the text file that lists the extents of a VMDK.
bool is_vmdk_descriptor(std::string_view head);
// Whether it is such a page as a web server sends in place of a file.
bool is_web_page(std::string_view head);

// How large a raw disk must be, by its partition table or else by its file system.
struct ClaimedSize {
  std::uint64_t bytes = 0;
  std::string_view claimant;
};
std::optional<ClaimedSize> claimed_size(std::string_view head);

}  // namespace slade::ctl
