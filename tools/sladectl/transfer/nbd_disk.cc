#include "tools/sladectl/transfer/nbd_disk.h"

#include <fcntl.h>
#include <libnbd.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <vector>

#include "core/base/error.h"
#include "core/base/units.h"

namespace slade::ctl {
namespace {

constexpr std::uint64_t most_range_bytes = 2 * gib;
// A request of its own costs more than reading through a shorter hole.
constexpr std::uint64_t least_skipped_bytes = 64 * kib;

}  // namespace

bool is_nbd_uri(std::string_view text) {
  const std::size_t end = text.find("://");
  if (end == std::string_view::npos) return false;
  const std::string_view scheme = text.substr(0, std::min(end, text.find('+')));
  return scheme == "nbd" || scheme == "nbds";
}

NbdDisk::NbdDisk(std::string label) : label_(std::move(label)), handle_(nbd_create()) {
  check(handle_ == nullptr ? -1 : nbd_add_meta_context(handle_, LIBNBD_CONTEXT_BASE_ALLOCATION),
        "connect to");
}

NbdDisk::~NbdDisk() {
  if (nbd_aio_is_ready(handle_) == 1) nbd_shutdown(handle_, 0);
  nbd_close(handle_);
}

void NbdDisk::check(std::int64_t result, std::string_view verb) const {
  if (result < 0) throw Error(EIO, "cannot {} {}: {}", verb, label_, nbd_get_error());
}

std::unique_ptr<NbdDisk> NbdDisk::at_uri(const std::string& uri) {
  auto disk = std::make_unique<NbdDisk>(uri);
  if (uri.starts_with("nbds") && TlsTunnel::is_needed_for(NbdUri(uri))) {
    const NbdUri parts(uri);
    try {
      disk->tunnel_ = std::make_unique<TlsTunnel>(parts);
    } catch (const Error& error) {
      throw Error(error.code(), "cannot connect to {}: {}", uri, error.what());
    }
    disk->check(nbd_set_export_name(disk->handle_, parts.export_name.c_str()), "connect to");
    // libnbd closes the descriptor that it is given.
    const FileDescriptor socket = disk->tunnel_->take_socket();
    disk->check(nbd_connect_socket(disk->handle_, fcntl(socket.get(), F_DUPFD_CLOEXEC, 0)), "connect to");
    return disk;
  }
  // The URI is the user's own, and may name the file with a TLS key.
  nbd_set_uri_allow_local_file(disk->handle_, true);
  disk->check(nbd_connect_uri(disk->handle_, uri.c_str()), "connect to");
  return disk;
}

std::unique_ptr<NbdDisk> NbdDisk::on_socket(const std::string& path, const std::string& name) {
  auto disk = std::make_unique<NbdDisk>(name);
  disk->check(nbd_set_export_name(disk->handle_, name.c_str()), "connect to");
  disk->check(nbd_connect_unix(disk->handle_, path.c_str()), "connect to");
  return disk;
}

std::unique_ptr<NbdDisk> NbdDisk::in_image(const std::string& path, const std::string& format) {
  auto disk = std::make_unique<NbdDisk>(path);
  // An absolute path is neither an option nor one of QEMU's protocols.
  std::array<std::string, 4> words{"qemu-nbd", "--read-only", "--format=" + format,
                                   std::filesystem::absolute(path)};
  std::array<char*, 5> arguments{words[0].data(), words[1].data(), words[2].data(), words[3].data(), nullptr};
  if (nbd_connect_systemd_socket_activation(disk->handle_, arguments.data()) < 0) {
    throw Error(EIO, "qemu-nbd, of the package qemu-utils, is missing or cannot read {} as {}", path, format);
  }
  return disk;
}

bool NbdDisk::is_read_only() const {
  return nbd_is_read_only(handle_) == 1;
}

std::vector<std::byte> NbdDisk::first_block() const {
  std::vector<std::byte> block(block_bytes);
  if (nbd_pread(handle_, block.data(), block.size(), 0, 0) < 0) block.clear();
  return block;
}

std::optional<std::uint64_t> NbdDisk::size_bytes() const {
  const std::int64_t size = nbd_get_size(handle_);
  check(size, "find the size of");
  return size;
}

std::size_t NbdDisk::most_request_bytes() const {
  const std::int64_t most = nbd_get_block_size(handle_, LIBNBD_SIZE_MAXIMUM);
  return most > 0 ? static_cast<std::size_t>(most) : 32 * mib;
}

void NbdDisk::survey() {
  const std::uint64_t size = *size_bytes();
  std::vector<std::uint32_t> entries;
  const auto keep = [](void* to, const char* /*context*/, std::uint64_t /*offset*/, std::uint32_t* given,
                       std::size_t count, int* /*error*/) {
    static_cast<std::vector<std::uint32_t>*>(to)->assign(given, given + count);
    return 0;
  };
  const std::uint64_t length = std::min(size - surveyed_, most_range_bytes);
  if (nbd_can_meta_context(handle_, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1) {
    check(nbd_block_status(handle_, length, surveyed_, {keep, &entries, nullptr}, 0), "find the holes of");
  }
  if (entries.size() < 2 || entries.front() == 0) entries = {static_cast<std::uint32_t>(length), 0};
  for (std::size_t i = 0; i + 1 < entries.size(); i += 2) {
    const RangeSet::Range run{surveyed_, std::min<std::uint64_t>(entries[i], size - surveyed_)};
    surveyed_ = run.end();
    if ((entries[i + 1] & LIBNBD_STATE_ZERO) != 0 || run.count == 0) continue;
    if (data_.empty() || run.first - data_.back().end() >= least_skipped_bytes) data_.push_back(run);
    data_.back().count = run.end() - data_.back().first;
  }
}

Source::Piece NbdDisk::read(std::span<std::byte> into) {
  while (data_.empty() && surveyed_ < *size_bytes()) survey();
  if (data_.empty()) return {surveyed_, 0};
  RangeSet::Range& next = data_.front();
  const Piece piece{next.first, std::min({next.count, into.size(), most_request_bytes()})};
  check(nbd_pread(handle_, into.data(), piece.length, piece.offset, 0),
        fmt::format("read at byte {} of", piece.offset));
  next = {next.first + piece.length, next.count - piece.length};
  if (next.count == 0) data_.pop_front();
  return piece;
}

void NbdDisk::write(std::uint64_t offset, std::span<const std::byte> data) {
  for (std::size_t done = 0; done < data.size();) {
    const std::size_t length = std::min(data.size() - done, most_request_bytes());
    check(nbd_pwrite(handle_, &data[done], length, offset + done, 0), "write to");
    done += length;
  }
}

void NbdDisk::write_zeros(std::uint64_t offset, std::uint64_t length) {
  if (is_blank_) return;
  const std::vector<std::byte> zeros(nbd_can_zero(handle_) == 1 ? 0 : std::min(length, mib));
  for (const std::uint64_t end = offset + length; offset < end;) {
    const std::uint64_t step = std::min(end - offset, zeros.empty() ? most_range_bytes : zeros.size());
    zeros.empty() ? check(nbd_zero(handle_, step, offset, 0), "write to")
                  : write(offset, std::span(zeros).first(step));
    offset += step;
  }
}

void NbdDisk::finish() {
  if (nbd_can_flush(handle_) == 1) check(nbd_flush(handle_, 0), "flush");
}

}  // namespace slade::ctl
