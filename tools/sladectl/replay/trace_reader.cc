#include "tools/sladectl/replay/trace_reader.h"

#include <absl/strings/ascii.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <xxhash.h>

#include <algorithm>
#include <charconv>

#include "core/base/error.h"
#include "core/base/text.h"
#include "core/base/units.h"

namespace slade::ctl {
namespace {

constexpr std::size_t fields_per_line = 9;
constexpr std::size_t most_process_name_bytes = 16;
constexpr std::size_t most_line_bytes = 64 * kib;
constexpr std::uint64_t sectors_per_block = 8;
// The traces split each request into blocks. Those of one request lie this close in time.
constexpr std::uint64_t most_gap_ns = 1'000'000;
constexpr std::size_t most_request_blocks = 256;

// Spreadsheets save commas, semicolons and quotes, and text copied from a page has no-break spaces.
std::vector<std::string_view> split(std::string_view line) {
  const auto separator_at = [&](std::size_t at) -> std::size_t {
    const char c = line[at];
    if (c == ' ' || c == '\t' || c == ',' || c == ';' || c == '"') return 1;
    return c == '\xc2' && line.substr(at, 2) == "\xc2\xa0" ? 2 : 0;
  };
  std::vector<std::string_view> fields;
  fields.reserve(fields_per_line);
  for (std::size_t at = 0; at < line.size();) {
    const std::size_t start = at;
    while (at < line.size() && separator_at(at) == 0) ++at;
    if (at > start) fields.push_back(line.substr(start, at - start));
    if (at < line.size()) at += separator_at(at);
  }
  return fields;
}

std::optional<std::uint64_t> as_number(std::string_view field) {
  std::uint64_t value = 0;
  const auto [end, failure] = std::from_chars(field.begin(), field.end(), value);
  return failure == std::errc() && end == field.end() ? std::optional(value) : std::nullopt;
}

std::uint64_t number(std::string_view field, std::string_view what) {
  const std::optional<std::uint64_t> value = as_number(field);
  if (!value) throw Error(EINVAL, "the {} is \"{}\", not a whole number", what, clipped(field, 40));
  return *value;
}

// MD5, SHA-1, SHA-256, or several MD5s joined.
TraceHash hash_of(std::string_view field) {
  const std::string lower = absl::AsciiStrToLower({field.data(), field.size()});
  const auto is_hex = [](char c) { return absl::ascii_isxdigit(static_cast<unsigned char>(c)); };
  if (!std::all_of(lower.begin(), lower.end(), is_hex)) {
    throw Error(EINVAL, "the hash \"{}\" is not hexadecimal", clipped(field, 40));
  }
  if (lower.size() % 32 != 0 && lower.size() != 40) {
    throw Error(EINVAL, "the hash has {} digits, and an MD5 has 32", lower.size());
  }
  const XXH128_hash_t digest = XXH3_128bits(lower.data(), lower.size());
  return {digest.low64, digest.high64};
}

TraceRecord parse_fields(const std::vector<std::string_view>& fields) {
  // A process's name may have spaces, so the fields after it are counted from the end.
  const std::size_t count = fields.size();
  if (count < fields_per_line || (count > fields_per_line && fields[count - 7].end() - fields[2].begin() >
                                                                 std::ptrdiff_t{most_process_name_bytes})) {
    throw Error(
        EINVAL,
        "it has {} fields, not the 9 of \"nanoseconds pid process sector sectors R|W major minor hash\"",
        count);
  }
  TraceRecord record;
  record.time_ns = number(fields[0], "time");
  number(fields[1], "pid");
  record.sector = number(fields[count - 6], "sector");
  record.sectors = number(fields[count - 5], "number of sectors");
  const std::string_view operation = fields[count - 4];
  record.is_write = operation == "W" || operation == "w";
  if (!record.is_write && operation != "R" && operation != "r") {
    throw Error(EINVAL, "the operation is \"{}\", not R or W", clipped(operation, 40));
  }
  record.device = number(fields[count - 3], "major device number") << 32;
  record.device ^= number(fields[count - 2], "minor device number");
  record.hash = hash_of(fields[count - 1]);
  return record;
}

// Numbers, or a stray word, are more likely a broken record.
bool is_header(const std::vector<std::string_view>& fields) {
  return fields.size() >= fields_per_line &&
         std::none_of(fields.begin(), fields.end(),
                      [](std::string_view field) { return as_number(field).has_value(); });
}

bool continues(const TraceRecord& last, const TraceRecord& next) {
  return next.is_write == last.is_write && next.device == last.device &&
         next.sector == last.sector + last.sectors && next.time_ns - last.time_ns <= most_gap_ns;
}

}  // namespace

TraceReader::TraceReader(const std::string& path)
    : name_(path == "-" ? "standard input" : path),
      file_(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC)),
      decoder_(name_) {
  if (!file_) throw Error::system(errno, "cannot open {}", name_);
}

std::optional<std::uint64_t> TraceReader::size_bytes() const {
  struct stat status {};
  if (fstat(file_.get(), &status) != 0 || !S_ISREG(status.st_mode)) return std::nullopt;
  return status.st_size;
}

bool TraceReader::read_more() {
  std::array<char, 32 * kib> piece;
  std::size_t size = 0;
  // The decoder needs four bytes to know the encoding, and a pipe may give fewer.
  while (size < 4) {
    const ssize_t count = read(file_.get(), &piece[size], piece.size() - size);
    if (count < 0) throw Error::system(errno, "cannot read {}", name_);
    if (count == 0) break;
    size += static_cast<std::size_t>(count);
  }
  const std::string_view bytes(piece.data(), size);
  if (bytes_read_ == 0 && bytes.starts_with("\x1f\x8b")) {
    throw Error(EINVAL, "{} is compressed; unpack it, or pass it as <(zcat FILE)", name_);
  }
  bytes_read_ += size;
  text_.erase(0, std::exchange(position_, 0));
  decoder_.decode(bytes, text_);
  return size > 0;
}

std::optional<std::string_view> TraceReader::next_line() {
  std::size_t end = text_.find('\n', position_);
  while (end == std::string::npos) {
    if (text_.size() - position_ > most_line_bytes) {
      throw Error(EINVAL, "{}, line {}: it is longer than {} bytes", name_, line_number_ + 1,
                  most_line_bytes);
    }
    if (!read_more()) {
      if (text_.empty()) return std::nullopt;
      text_ += '\n';
    }
    end = text_.find('\n');
  }
  ++line_number_;
  const std::size_t start = std::exchange(position_, end + 1);
  return std::string_view(text_).substr(start, end - start);
}

std::optional<TraceRecord> TraceReader::next_record() {
  while (const std::optional<std::string_view> line = next_line()) {
    const std::vector<std::string_view> fields = split(*line);
    if (fields.empty() || fields.front().starts_with('#')) continue;
    if (std::exchange(may_have_header_, false) && is_header(fields)) continue;
    try {
      return parse_fields(fields);
    } catch (const Error& error) {
      throw Error(EINVAL, "{}, line {}: {}", name_, line_number_, error.what());
    }
  }
  return std::nullopt;
}

std::optional<TraceRequest> TraceReader::next_request() {
  if (!ahead_) ahead_ = next_record();
  if (!ahead_) return std::nullopt;
  TraceRequest request{ahead_->time_ns, ahead_->sector / sectors_per_block, ahead_->is_write, {}};
  TraceRecord last;
  do {
    last = *ahead_;
    request.hashes.push_back(last.hash);
    ahead_ = next_record();
  } while (ahead_ && continues(last, *ahead_) && request.hashes.size() < most_request_blocks);
  return request;
}

}  // namespace slade::ctl
