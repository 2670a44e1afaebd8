#include "tools/sladectl/replica/destination.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_replace.h>

#include <algorithm>
#include <filesystem>
#include <utility>

#include "core/base/error.h"

namespace slade::ctl {
namespace {

// For the shell that sshd runs the command with.
std::string quoted_for_shell(const std::string& word) {
  const auto is_plain = [](char c) {
    return absl::ascii_isalnum(static_cast<unsigned char>(c)) ||
           std::string_view("/._-+:,@").find(c) != std::string_view::npos;
  };
  return std::ranges::all_of(word, is_plain) ? word
                                             : "'" + absl::StrReplaceAll(word, {{"'", R"('\'')"}}) + "'";
}

std::vector<std::string> split_into_words(const std::string& command) {
  std::vector<std::string> words;
  bool is_in_word = false;
  char quote = '\0';
  for (std::size_t i = 0; i < command.size(); ++i) {
    const char c = command[i];
    if (quote == '\0' && absl::ascii_isspace(static_cast<unsigned char>(c))) {
      is_in_word = false;
      continue;
    }
    if (!std::exchange(is_in_word, true)) words.emplace_back();
    if (quote != '\0' ? c == quote : c == '\'' || c == '"') {
      quote = quote != '\0' ? '\0' : c;
    } else {
      const bool escapes =
          c == '\\' && i + 1 < command.size() &&
          (quote == '\0' || (quote == '"' && (command[i + 1] == '"' || command[i + 1] == '\\')));
      words.back() += escapes ? command[++i] : c;
    }
  }
  if (quote != '\0' || words.empty()) throw Error(EINVAL, "--rsh is empty, or has a quote that does not end");
  return words;
}

}  // namespace

// As for rsync, a colon after a slash is part of a local path.
Destination Destination::parse(const std::string& text) {
  const std::size_t bracket = text.find('[');
  const std::size_t colon = text.find_first_of(":/", bracket < text.find_first_of(":/") ? text.find(']') : 0);
  if (text.empty()) throw Error(EINVAL, "the destination is empty");
  if (colon == std::string::npos || text[colon] == '/') {
    const std::string whole = std::filesystem::absolute(text).lexically_normal();
    return {whole, "", whole};
  }
  Destination remote{text, absl::StrReplaceAll(text.substr(0, colon), {{"[", ""}, {"]", ""}}),
                     text.substr(colon + 1)};
  const auto is_blank = [](char c) { return absl::ascii_isgraph(static_cast<unsigned char>(c)) == 0; };
  if (remote.host.empty() || remote.host.starts_with('-') || remote.host.ends_with('@') ||
      remote.host.find("@-") != std::string::npos || std::ranges::any_of(remote.host, is_blank) ||
      remote.directory.empty() || remote.directory.starts_with("//")) {
    throw Error(EINVAL, "\"{}\" is not a destination: write a pool's directory, or [USER@]HOST:DIRECTORY",
                text);
  }
  // The remote command starts in the home directory.
  if (remote.directory.starts_with("~/")) remote.directory.replace(0, 1, ".");
  if (remote.directory.starts_with('-')) remote.directory.insert(0, "./");
  return remote;
}

std::vector<std::string> Destination::command(const std::string& remote_shell) const {
  if (is_local()) return {std::filesystem::read_symlink("/proc/self/exe"), "--pool", directory, "serve"};
  std::vector<std::string> words = split_into_words(remote_shell);
  words.insert(words.end(), {host, "sladectl", "--pool", quoted_for_shell(directory), "serve"});
  return words;
}

}  // namespace slade::ctl
