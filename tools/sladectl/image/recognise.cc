#include "tools/sladectl/image/recognise.h"

#include <absl/strings/ascii.h>
#include <fmt/core.h>

#include <array>

#include "tools/sladectl/image/fields.h"
#include "tools/sladectl/image/vhd_footer.h"
#include "tools/sladectl/transfer/disk.h"

namespace slade::ctl {
namespace {

using namespace std::string_view_literals;

struct Signature {
  std::string_view format;
  std::string_view magic;
  std::size_t at = 0;
};

// The first that matches counts. A tar starts with a name, which could be anything.
constexpr auto signatures = std::to_array<Signature>({
    {"tar", "ustar\0"sv, 257},
    {"tar", "ustar  \0"sv, 257},
    {"qcow", "QFI\xfb\0\0\0\1"sv},
    {"qcow2", "QFI\xfb"},
    {"qed", "QED\0"sv},
    {"vmdk", "KDMV"},
    {"vmdk", "COWD"},
    {"vmdk", "\xbe\xba\xfe\xca\0\0\0\0"sv},
    {"vhd", "conectix"},
    {"vhdx", "vhdxfile"},
    {"vdi", "\x7f\x10\xda\xbe", 64},
    {"vdi", "<<< Oracle VM VirtualBox Disk Image >>>"},
    {"vdi", "<<< QEMU VM Virtual Disk Image >>>"},
    {"parallels", "WithoutFreeSpace"},
    {"parallels", "WithouFreSpacExt"},
    {"bochs", "Bochs Virtual HD Image"},
    {"cloop", "#!/bin/sh\n#V2.0 Format\n"},
    {"gzip", "\x1f\x8b\x08"},
    {"xz", "\xfd\x37zXZ\0"sv},
    {"zstd", "\x28\xb5\x2f\xfd"},
    {"zstd", "\x50\x2a\x4d\x18"},
    {"lz4", "\x04\x22\x4d\x18"},
    {"lz4", "\x02\x21\x4c\x18"},
    {"zip", "PK\3\4"},
    {"zip", "PK\5\6"},
    {"split-zip", "PK\7\x08"},
    {"git-lfs", "version https://git-lfs"},
    {"luks", "LUKS\xba\xbe"},
    {"encrypted", "encrcdsa"},
    {"encrypted", "Salted__"},
    {"encrypted", "age-encryption.org/"},
    {"encrypted", "-----BEGIN PGP MESSAGE-----"},
    {"vma", "VMA\0"sv},
    {"e01", "EVF\t\r\n\xff"},
    {"e01", "LVF\t\r\n\xff"},
    {"e01", "EVF2\r\n\x81"},
    {"aff", "AFF10\r\n"},
    {"wim", "MSWIM\0\0\0"sv},
    {"simg", "\x3a\xff\x26\xed\1\0"sv},
    {"partclone", "partclone-image"},
    {"partclone", "\0ntfsclone-image"sv},
    {"apple", "sprs\0\0\0"sv},
    {"apple", "shdw\0\0\0"sv},
    {"rbd-export", "rbd diff v"},
    {"rbd-export", "rbd image v2\n"},
    {"7z", "7z\xbc\xaf\x27\x1c"},
    {"rar", "Rar!\x1a\x07"},
    {"lzo", "\x89LZO\0\r\n\x1a\n"sv},
    {"lzip", "LZIP\1"},
});

// For the oldest kind of tar, which has no magic.
bool has_tar_checksum(std::string_view head) {
  if (head.size() < sector_bytes || head.front() == '\0') return false;
  const std::string_view stated = head.substr(148, 8);
  unsigned sum = 8 * ' ';
  for (const char byte : head.substr(0, sector_bytes)) sum += static_cast<std::uint8_t>(byte);
  for (const char byte : stated) sum -= static_cast<std::uint8_t>(byte);
  return stated.starts_with(fmt::format("{:06o}", sum));
}

std::string_view format_by_head(std::string_view head) {
  for (const Signature& signature : signatures) {
    if (field(head, signature.at, signature.magic.size()) == signature.magic) return signature.format;
  }
  if (head.starts_with("BZh") && (field(head, 4, 6) == "1AY&SY" || field(head, 4, 6) == "\x17rE8P\x90"))
    return "bzip2";
  if (head.starts_with("]\0\0"sv) && big_endian(head, 5, 8) == UINT64_MAX) return "lzma";
  if (is_vmdk_descriptor(head)) return "vmdk";
  return has_tar_checksum(head) ? "tar" : "raw";
}

std::string_view text_at_start(std::string_view head) {
  if (head.starts_with("\xef\xbb\xbf")) head.remove_prefix(3);
  head.remove_prefix(std::min(head.find_first_not_of(" \t\r\n"), head.size()));
  return head.substr(0, head.find('\0'));
}

std::optional<ClaimedSize> size_by_partition_table(std::string_view head) {
  for (const std::uint64_t sector : {512, 4096}) {
    // A copy of the header takes the last sector.
    if (field(head, sector, 8) == "EFI PART")
      return ClaimedSize{times(little_endian(head, sector + 32, 8), sector) + sector, "partition table"};
  }
  if (field(head, 510, 2) != "\x55\xaa") return std::nullopt;
  std::uint64_t end = 0;
  for (std::size_t entry = 446; entry < 510; entry += 16) {
    // Otherwise it is the boot code of a file system.
    if ((little_endian(head, entry, 1) & 0x7f) != 0) return std::nullopt;
    const std::uint64_t sectors = little_endian(head, entry + 12, 4);
    if (head[entry + 4] != 0 && sectors != UINT32_MAX)
      end = std::max(end, little_endian(head, entry + 8, 4) + sectors);
  }
  return end == 0 ? std::nullopt : std::optional(ClaimedSize{end * sector_bytes, "partition table"});
}

std::optional<std::uint64_t> size_by_file_system(std::string_view head) {
  if (const std::string_view ext = field(head, 1024, 1024);
      field(ext, 56, 2) == "\x53\xef" && little_endian(ext, 24, 4) <= 6 && little_endian(ext, 76, 4) <= 1) {
    const bool has_64_bits = (little_endian(ext, 96, 4) & 0x80) != 0;
    const std::uint64_t blocks =
        little_endian(ext, 4, 4) | (has_64_bits ? little_endian(ext, 336, 4) << 32 : 0);
    return times(blocks, std::uint64_t{1024} << little_endian(ext, 24, 4));
  }
  if (head.starts_with("XFSB")) return times(big_endian(head, 8, 8), big_endian(head, 4, 4));
  if (field(head, 3, 8) == "NTFS    ") return times(little_endian(head, 40, 8), little_endian(head, 11, 2));
  if (const std::string_view iso = field(head, 32768, 2048); iso.starts_with("\1CD001"))
    return little_endian(iso, 80, 4) * little_endian(iso, 128, 2);
  return std::nullopt;
}

}  // namespace

const Format& recognise(FileEnds ends) {
  const std::optional<VhdFooter> footer = VhdFooter::in_tail(ends.tail);
  // A fixed VHD starts with its disk, and a DMG with compressed pieces of it. Other images may end in any
  // sector of theirs.
  if (footer && footer->ends_fixed_file_of(ends.size_bytes)) return *format_named("vhd");
  const Format& by_head = *format_named(format_by_head(ends.head));
  if (by_head.kind != Format::Kind::raw && by_head.kind != Format::Kind::compressed) return by_head;
  if (ends.tail.starts_with("koly\0\0\0\4\0\0\2\0"sv)) return *format_named("dmg");
  return footer && by_head.kind == Format::Kind::raw ? *format_named("vhd") : by_head;
}

bool is_vmdk_descriptor(std::string_view head) {
  const std::string_view text = text_at_start(head);
  return text.starts_with("# Disk DescriptorFile") ||
         ((text.starts_with('#') || text.starts_with("version")) && mentions(text, "\ncreateType"));
}

bool is_web_page(std::string_view head) {
  const std::string text = absl::AsciiStrToLower(std::string(text_at_start(head).substr(0, 256)));
  return text.starts_with("<!doctype html") || text.starts_with("<html") ||
         (text.starts_with("<?xml") && (mentions(text, "<error") || mentions(text, "html")));
}

std::optional<ClaimedSize> claimed_size(std::string_view head) {
  if (const std::optional<ClaimedSize> claim = size_by_partition_table(head)) return claim;
  if (const std::optional<std::uint64_t> bytes = size_by_file_system(head))
    return ClaimedSize{*bytes, "file system"};
  return std::nullopt;
}

}  // namespace slade::ctl
