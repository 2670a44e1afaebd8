#include "core/format/hooks.h"

#include <cstring>

#include "core/base/bytes.h"

namespace slade::format {

std::string encode_hooks(DomainId domain, std::uint32_t first, std::span<const Fingerprint> fingerprints) {
  ByteWriter writer;
  for (std::size_t i = 0; i < fingerprints.size(); ++i) {
    if (!is_hook(std::as_bytes(std::span(fingerprints[i]))) || fingerprints[i] == Fingerprint{}) continue;
    writer.number(raw(domain)).number(first + i);
    writer.bytes({reinterpret_cast<const char*>(fingerprints[i].data()), sizeof Hook::prefix});
  }
  return writer.take();
}

std::vector<Hook> decode_hooks(std::string_view record) {
  ByteReader reader(record, "a container's list of hooks");
  std::vector<Hook> hooks;
  while (!reader.at_end()) {
    Hook& hook = hooks.emplace_back();
    hook.domain = reader.number_up_to(DomainId{UINT32_MAX});
    hook.slot = reader.number_up_to(Slot{container_slots - 1});
    std::memcpy(&hook.prefix, reader.bytes(sizeof hook.prefix).data(), sizeof hook.prefix);
  }
  return hooks;
}

}  // namespace slade::format
