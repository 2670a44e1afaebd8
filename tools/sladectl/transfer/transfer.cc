#include "tools/sladectl/transfer/transfer.h"

#include <algorithm>
#include <array>
#include <functional>
#include <future>
#include <iostream>
#include <nlohmann/json.hpp>
#include <vector>

#include "core/base/error.h"
#include "core/base/text.h"
#include "core/dedup/hasher.h"
#include "core/device/pool_files.h"
#include "core/volume/names.h"
#include "tools/sladectl/daemon_client.h"
#include "tools/sladectl/progress.h"
#include "tools/sladectl/transfer/file_sink.h"
#include "tools/sladectl/transfer/file_source.h"
#include "tools/sladectl/transfer/image_format.h"
#include "tools/sladectl/transfer/nbd_disk.h"

namespace slade::ctl {
namespace {

constexpr std::size_t transfer_piece_bytes = 2 * mib;

// Passes data on in order, and everything between as zeros.
class SparseWriter {
 public:
  // Zeros within data are written as data unless there are at least this many.
  SparseWriter(Sink& sink, std::size_t least_hole_bytes) : sink_(sink), least_hole_bytes_(least_hole_bytes) {}

  void write(std::uint64_t offset, std::span<const std::byte> data) {
    std::size_t first = 0;
    std::size_t end = 0;
    for (std::size_t at = 0; at < data.size(); at += block_bytes) {
      const std::size_t length = std::min(block_bytes, data.size() - at);
      if (length == block_bytes && is_zero_block(data.subspan(at, length))) continue;
      if (end == first || at - end >= least_hole_bytes_) {
        write_run(offset + first, data.subspan(first, end - first));
        first = at;
      }
      end = at + length;
    }
    write_run(offset + first, data.subspan(first, end - first));
  }

  void skip_to(std::uint64_t offset) {
    if (offset > written_) sink_.write_zeros(written_, offset - written_);
    written_ = offset;
  }

 private:
  void write_run(std::uint64_t offset, std::span<const std::byte> data) {
    if (data.empty()) return;
    skip_to(offset);
    sink_.write(offset, data);
    written_ += data.size();
  }

  Sink& sink_;
  const std::size_t least_hole_bytes_;
  std::uint64_t written_ = 0;
};

using InspectHead = std::function<void(std::string_view head)>;

// Reads each piece while the one before it is written. Returns the source's size.
std::uint64_t copy_disk(Source& source, SparseWriter writer, const std::string& verb,
                        const InspectHead& inspect) {
  Progress progress(verb);
  const std::optional<std::uint64_t> size = source.size_bytes();
  std::array<std::vector<std::byte>, 2> buffers;
  buffers.fill(std::vector<std::byte>(transfer_piece_bytes));
  std::future<void> writing = std::async(std::launch::deferred, [] {});
  for (std::size_t turn = 0;; ++turn) {
    const std::span<std::byte> buffer = buffers[turn % buffers.size()];
    const Source::Piece piece = source.read(buffer);
    if (piece.offset == 0) inspect({reinterpret_cast<const char*>(buffer.data()), piece.length});
    writing.get();
    if (piece.length == 0) {
      writer.skip_to(piece.offset);
      return piece.offset;
    }
    progress.show(piece.offset, size);
    writing = std::async(std::launch::async, [&writer, piece, buffer] {
      writer.write(piece.offset, buffer.first(piece.length));
    });
  }
}

[[noreturn]] void refuse_format(const std::string& location, const ImageFormat& format) {
  const char* remedy = "unpack it first, perhaps into a pipe";
  if (format.is_disk_image) remedy = "import it from a file";
  throw Error(EINVAL, "{} holds {} data, not a raw disk; {}, or give --format raw to store these very bytes",
              location == "-" ? "standard input" : location, format.name, remedy);
}

// Leaves in `format` what it has found, if that is not raw.
std::unique_ptr<Source> open_source(const std::string& location, std::string& format) {
  const bool is_raw_or_unknown = format.empty() || format == "raw";
  if (is_nbd_uri(location) || location == "-") {
    if (!is_raw_or_unknown) throw Error(EINVAL, "a {} image can be imported only from a file", format);
    if (location != "-") return NbdDisk::at_uri(location);
    return std::make_unique<FileSource>(location);
  }
  auto file = std::make_unique<FileSource>(location);
  if (const std::optional<ImageFormat> found =
          format.empty() ? recognise_format(file->peek(mib)) : std::nullopt) {
    if (!found->is_disk_image) refuse_format(location, *found);
    if (found->names_other_files) {
      throw Error(EINVAL,
                  "{0} is a {1} image that takes data from other files; if you trust it, give --format {1}",
                  location, found->name);
    }
    format = found->name;
  }
  if (format.empty() || format == "raw") return file;
  return NbdDisk::in_image(location, format);
}

void require_harmless_target(const PoolCommands& commands, const std::string& location) {
  const std::filesystem::path path = location == "-" ? "/dev/stdout" : location;
  // This user may be able to replace a device that it cannot read.
  const Json stats = ask_daemon(commands.pool, {{"command", "stats"}, {"commit", false}, {"volumes", false}});
  for (const Json& device : stats.at("devices")) {
    if (std::error_code ignored;
        std::filesystem::equivalent(path, device.at("path").get<std::string>(), ignored))
      throw Error(EPERM, "will not write to {}: it is a device of this pool", path.string());
  }
  require_no_label(path);
  require_apart_from_pools(path, commands.pool);
}

std::unique_ptr<Sink> open_sink(const PoolCommands& commands, const std::string& location,
                                std::uint64_t size) {
  const std::string question = fmt::format("Overwrite {}?", printable(location));
  if (!is_nbd_uri(location)) {
    require_harmless_target(commands, location);
    if (FileSink::holds_data(location) && !commands.confirm(question))
      throw Error(EEXIST, "{} exists and holds data; --yes overwrites it", location);
    return std::make_unique<FileSink>(location, size);
  }
  std::unique_ptr<NbdDisk> disk = NbdDisk::at_uri(location);
  if (disk->is_read_only()) throw Error(EROFS, "{} is read-only", location);
  if (*disk->size_bytes() < size)
    throw Error(ENOSPC, "{} holds {}, and the volume has {}", location, format_size(*disk->size_bytes()),
                format_size(size));
  require_no_label(location, disk->first_block());
  commands.confirm(question);
  return disk;
}

std::unique_ptr<NbdDisk> open_export(const Json& located) {
  return NbdDisk::on_socket(located.at("nbd_socket"), located.at("export"));
}

std::uint64_t volume_size_for(const std::string& location, std::uint64_t bytes) {
  if (bytes == 0) throw Error(EINVAL, "{} is empty", location == "-" ? "standard input" : location);
  const std::uint64_t whole_sectors = (bytes + 511) / 512 * 512;
  check_volume_size(whole_sectors);
  return whole_sectors;
}

}  // namespace

void import_volume(const PoolCommands& commands, const std::string& name, const std::string& location,
                   const std::string& format, const std::string& domain) {
  std::string known_format = format;
  const std::unique_ptr<Source> source = open_source(location, known_format);
  if (const std::optional<std::uint64_t> size = source->size_bytes()) volume_size_for(location, *size);
  const InspectHead refuse_unless_raw = [&](std::string_view head) {
    if (const std::optional<ImageFormat> found = known_format.empty() ? recognise_format(head) : std::nullopt)
      refuse_format(location, *found);
  };

  // The daemon deletes the provisional volume if this connection ends first.
  const Json located = commands.change({{"command", "import-begin"}, {"name", name}, {"domain", domain}});
  const std::unique_ptr<NbdDisk> volume = open_export(located);
  volume->assume_blank();
  const std::uint64_t copied = copy_disk(*source, {*volume, 256 * kib}, "Importing", refuse_unless_raw);
  volume->finish();
  const std::uint64_t size = volume_size_for(location, copied);
  commands.change({{"command", "import-finish"}, {"export", located.at("export")}, {"size_bytes", size}});
  std::cout << fmt::format(
      "Imported {}: {}{}.\n", name, format_size(size),
      size == copied ? "" : fmt::format(", with {} zero bytes added to fill its last sector", size - copied));
}

void export_volume(const PoolCommands& commands, const std::string& name, const std::string& location) {
  const std::unique_ptr<NbdDisk> volume =
      open_export(ask_daemon(commands.pool, {{"command", "export-begin"}, {"name", name}}));
  const std::unique_ptr<Sink> sink = open_sink(commands, location, *volume->size_bytes());
  copy_disk(*volume, {*sink, block_bytes}, "Exporting", [](std::string_view /*head*/) {});
  sink->finish();
}

}  // namespace slade::ctl
