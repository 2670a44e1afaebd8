#pragma once

#include <cstdint>
#include <string_view>

// What may be asked of a volume. Each check throws an Error with EINVAL that says what is allowed.
namespace slade {

inline constexpr std::string_view default_domain = "default";

// `what` is "volume" or "domain".
void check_name(std::string_view what, std::string_view name);
void check_volume_size(std::uint64_t bytes);

}  // namespace slade
