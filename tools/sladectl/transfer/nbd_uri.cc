#include "tools/sladectl/transfer/nbd_uri.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>

#include "core/base/error.h"
#include "core/base/text.h"

namespace slade::ctl {
namespace {

std::string unescaped(absl::string_view text) {
  std::string plain;
  for (std::size_t at = 0; at < text.size(); ++at) {
    if (text[at] != '%') {
      plain += text[at];
      continue;
    }
    const std::optional<std::string> byte = parse_hexadecimal(std::string(text.substr(at + 1, 2)));
    if (!byte || byte->empty()) throw Error(EINVAL, "in a URI, write \"%\" as %25");
    plain += *byte;
    at += 2;
  }
  return plain;
}

std::pair<absl::string_view, absl::string_view> split_once(absl::string_view text,
                                                           absl::string_view separator) {
  return absl::StrSplit(text, absl::MaxSplits(separator, 1));
}

}  // namespace

NbdUri::NbdUri(const std::string& text) {
  const auto [scheme_text, rest] = split_once(split_once(text, "#").first, "://");
  const auto [address, query] = split_once(rest, "?");
  const auto [authority, path] = split_once(address, "/");
  scheme = std::string(scheme_text);
  export_name = unescaped(path);
  const absl::string_view server = authority.substr(authority.rfind('@') + 1);
  const bool has_brackets = !server.empty() && server.front() == '[';
  const auto [host_text, port_text] =
      has_brackets ? split_once(server.substr(1), "]") : split_once(server, ":");
  host = unescaped(host_text);
  port = std::string(port_text.substr(has_brackets && !port_text.empty() ? 1 : 0));
  for (const absl::string_view pair : absl::StrSplit(query, absl::ByAnyChar("&;"), absl::SkipEmpty())) {
    const auto [name, value] = split_once(pair, "=");
    parameters[unescaped(name)] = unescaped(value);
  }
}

std::string NbdUri::parameter(const std::string& name) const {
  const auto found = parameters.find(name);
  return found == parameters.end() ? "" : found->second;
}

}  // namespace slade::ctl
