#include "tools/sladectl/replica/streams.h"

namespace slade::ctl {

void read_stream(ByteInput& input, StreamTarget& target) {
  const std::string banner = input.read_line(32);
  if (banner == slade_stream_banner) {
    read_slade_stream(input, target);
  } else if (banner == rbd_diff_banner) {
    read_rbd_diff(input, target);
  } else if (banner.empty()) {
    throw Error(EINVAL, "{} is empty", input.label());
  } else if (banner.ends_with('\n') && (banner.starts_with("slade stream ") || banner.starts_with("rbd "))) {
    throw Error(ENOTSUP,
                "{} starts with \"{}\", and this release reads only \"slade stream 1\" and \"rbd diff v1\"",
                input.label(), banner.substr(0, banner.size() - 1));
  } else {
    throw Error(EINVAL,
                "{} is not a stream from \"sladectl send\" or \"rbd export-diff\"; unpack it if it is "
                "compressed, and use "
                "\"sladectl import\" if it is a disk image",
                input.label());
  }
  if (!input.is_at_end()) throw input.damage("more follows its end; streams must be received one at a time");
}

}  // namespace slade::ctl
