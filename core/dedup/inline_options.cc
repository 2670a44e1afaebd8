#include "core/dedup/inline_options.h"

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>

#include "core/base/error.h"
#include "core/base/text.h"

namespace slade {

RunRuleKind own_run_rule(std::string_view policy) {
  return policy == "slade" ? RunRuleKind::capped : RunRuleKind::plain;
}

std::optional<std::uint32_t> parse_threshold(std::string_view text) {
  const std::string word = absl::AsciiStrToLower(absl::StripAsciiWhitespace(std::string(text)));
  if (word == "adaptive") return std::nullopt;
  std::uint32_t blocks = 0;
  if (!absl::SimpleAtoi(word, &blocks) || blocks == 0) {
    throw Error(EINVAL, "\"{}\" is not a threshold: give \"adaptive\", or 1 or more blocks", printable(text));
  }
  return blocks;
}

}  // namespace slade
