#include "tools/sladectl/transfer/image_format.h"

#include <array>

namespace slade::ctl {

std::optional<ImageFormat> recognise_format(std::string_view head) {
  using namespace std::string_view_literals;
  const auto field = [head](std::size_t at, std::size_t length) {
    return head.substr(std::min(at, head.size()), length);
  };
  const auto is_set = [&](std::size_t at, std::size_t length) {
    return field(at, length).find_first_not_of('\0') != std::string_view::npos;
  };
  const auto mentions = [head](std::string_view text) { return head.find(text) != std::string_view::npos; };

  if (head.starts_with("QFI\xfb")) {
    const bool has_data_file = field(7, 1) == "\3" && is_set(79, 1) && (head[79] & 4) != 0;
    return ImageFormat{field(7, 1) == "\1" ? "qcow" : "qcow2", true, is_set(8, 8) || has_data_file};
  }
  // With no capacity of its own, it is only a list of other files.
  if (head.starts_with("KDMV"))
    return ImageFormat{"vmdk", true, !is_set(12, 8) || mentions("parentFileNameHint")};
  if (head.starts_with("COWD") || head.starts_with("# Disk DescriptorFile"))
    return ImageFormat{"vmdk", true, true};
  if (head.starts_with("QED\0"sv)) return ImageFormat{"qed", true, is_set(56, 8)};
  if (head.starts_with("vhdxfile")) return ImageFormat{"vhdx"};
  if (head.starts_with("conectix")) return ImageFormat{"vpc", true, field(63, 1) == "\4"};
  if (field(64, 4) == "\x7f\x10\xda\xbe") return ImageFormat{"vdi"};

  constexpr std::array<std::array<std::string_view, 2>, 5> wrappers{{{"\x1f\x8b\x08", "gzip"},
                                                                     {"\xfd\x37zXZ\0"sv, "xz"},
                                                                     {"\x28\xb5\x2f\xfd", "zstd"},
                                                                     {"BZh91AY&SY", "bzip2"},
                                                                     {"PK\3\4", "zip"}}};
  for (const auto& [magic, name] : wrappers) {
    if (head.starts_with(magic)) return ImageFormat{name, false};
  }
  return std::nullopt;
}

}  // namespace slade::ctl
