#include "tools/sladectl/estimate.h"

#include <absl/container/flat_hash_set.h>
#include <fcntl.h>

#include <cstring>
#include <iostream>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/text.h"
#include "core/dedup/hasher.h"
#include "core/format/frames.h"
#include "core/io/file_descriptor.h"
#include "tools/sladectl/progress.h"
#include "tools/sladectl/reports.h"

namespace slade::ctl {
namespace {

using format::Compression;

constexpr std::size_t piece_blocks = 256;
// Beyond this many distinct blocks (64 GiB), only a share of the fingerprints is followed.
constexpr std::size_t most_fingerprints = std::size_t{1} << 24;
// Every group of new blocks is compressed until there have been this many, and then every eighth.
constexpr std::uint64_t groups_before_sampling = 1024;
constexpr std::uint64_t metadata_bytes_per_block = 72;

class Tally {
 public:
  void add(std::span<const std::byte> piece) {
    std::vector<const std::byte*> blocks;
    for (std::size_t at = 0; at < piece.size(); at += block_bytes) {
      if (!is_zero_block(piece.subspan(at, block_bytes))) blocks.push_back(&piece[at]);
    }
    std::vector<Fingerprint> fingerprints(blocks.size());
    hasher_->hash(blocks, fingerprints);
    nonzero_ += blocks.size();
    for (std::size_t i = 0; i < blocks.size(); ++i) {
      std::uint64_t digest = 0;
      std::memcpy(&digest, fingerprints[i].data(), sizeof digest);
      if (digest % one_in_ == 0 && seen_.insert(digest).second) add_distinct(blocks[i]);
    }
    if (seen_.size() < most_fingerprints) return;
    one_in_ *= 2;
    absl::erase_if(seen_, [this](std::uint64_t digest) { return digest % one_in_ != 0; });
  }

  Json results(std::uint64_t size_bytes) {
    compress_group();
    const std::uint64_t distinct = std::min(seen_.size() * one_in_, nonzero_);
    const auto scaled = [&](double packed) {
      return static_cast<std::uint64_t>(
          sampled_bytes_ > 0 ? packed / sampled_bytes_ * static_cast<double>(distinct * block_bytes) : 0);
    };
    return {{"size_bytes", size_bytes},
            {"nonzero_blocks", nonzero_},
            {"distinct_blocks", distinct},
            {"distinct_is_exact", one_in_ == 1},
            {"zstd_bytes", scaled(zstd_bytes_)},
            {"dense_bytes", scaled(dense_bytes_)},
            {"metadata_bytes", distinct * metadata_bytes_per_block}};
  }

 private:
  void add_distinct(const std::byte* block) {
    group_.insert(group_.end(), block, block + block_bytes);
    if (group_.size() == format::frame_slots * block_bytes) compress_group();
  }

  // A sampled group stands for the eight around it.
  void compress_group() {
    const double weight = ++groups_ <= groups_before_sampling ? 1 : 8;
    if (!group_.empty() && (weight == 1 || groups_ % 8 == 0)) {
      std::vector<Slot> slots(group_.size() / block_bytes);
      for (const Slot slot : IdRange<Slot>(slots.size())) slots[raw(slot)] = slot;
      std::vector<std::byte> packed(group_.size());
      sampled_bytes_ += weight * static_cast<double>(group_.size());
      zstd_bytes_ += weight * format::pack(slots, group_, Compression::zstd, packed).back().end;
      dense_bytes_ += weight * format::pack(slots, group_, Compression::dense, packed).back().end;
    }
    group_.clear();
  }

  const std::unique_ptr<Hasher> hasher_ = make_hasher();
  absl::flat_hash_set<std::uint64_t> seen_;
  std::uint64_t one_in_ = 1;
  std::uint64_t nonzero_ = 0;
  std::vector<std::byte> group_;
  std::uint64_t groups_ = 0;
  double sampled_bytes_ = 0;
  double zstd_bytes_ = 0;
  double dense_bytes_ = 0;
};

class Image {
 public:
  explicit Image(const std::string& path) : path_(path), file_(open(path.c_str(), O_RDONLY | O_CLOEXEC)) {
    if (!file_) throw Error::system(errno, "cannot open {}", path);
    if (std::filesystem::is_directory(path)) throw Error::system(EISDIR, "cannot read {}", path);
    const off_t end = lseek(file_.get(), 0, SEEK_END);
    if (end >= 0) size_bytes_ = end;
  }

  // Nothing for a pipe.
  [[nodiscard]] std::optional<std::uint64_t> size_bytes() const { return size_bytes_; }
  [[nodiscard]] std::uint64_t position() const { return position_; }

  // The next piece that is not a hole, padded to whole blocks. Empty at the end.
  std::span<const std::byte> read_piece(std::span<std::byte> buffer) {
    if (size_bytes_) {
      const off_t data = lseek(file_.get(), static_cast<off_t>(position_), SEEK_DATA);
      if (data < 0 && errno == ENXIO) position_ = *size_bytes_;
      if (data > 0) position_ = std::max<std::uint64_t>(position_, data / block_bytes * block_bytes);
      lseek(file_.get(), static_cast<off_t>(position_), SEEK_SET);
    }
    std::size_t size = 0;
    for (ssize_t count = 1; count > 0 && size < buffer.size(); size += static_cast<std::size_t>(count)) {
      count = read(file_.get(), &buffer[size], buffer.size() - size);
      if (count < 0) throw Error::system(errno, "cannot read {}", path_);
    }
    if (position_ == 0) require_raw({reinterpret_cast<const char*>(buffer.data()), size});
    position_ += size;
    const std::span<std::byte> piece = buffer.first(blocks_covering(size) * block_bytes);
    std::fill(piece.begin() + static_cast<std::ptrdiff_t>(size), piece.end(), std::byte{});
    return piece;
  }

 private:
  // Their bytes are not those of the disk that they hold, so the figures would be wrong.
  void require_raw(std::string_view start) const {
    for (const auto& [magic, name] : {std::pair{"QFI\xfb", "qcow2"},
                                      {"KDMV", "VMDK"},
                                      {"# Disk DescriptorFile", "VMDK"},
                                      {"vhdxfile", "VHDX"}}) {
      if (start.starts_with(magic))
        throw Error(EINVAL, "{} is a {} file; make it raw first, with qemu-img convert", path_, name);
    }
  }

  std::string path_;
  FileDescriptor file_;
  std::optional<std::uint64_t> size_bytes_;
  std::uint64_t position_ = 0;
};

}  // namespace

void estimate(const std::vector<std::string>& paths, bool json) {
  std::optional<std::uint64_t> total = 0;
  std::vector<Image> images;
  for (const std::string& path : paths) {
    const std::optional<std::uint64_t> size = images.emplace_back(path).size_bytes();
    total = total && size ? std::optional(*total + *size) : std::nullopt;
  }
  Tally tally;
  std::uint64_t done = 0;
  {
    Progress progress("Reading");
    std::vector<std::byte> buffer(piece_blocks * block_bytes);
    for (Image& image : images) {
      for (auto piece = image.read_piece(buffer); !piece.empty(); piece = image.read_piece(buffer)) {
        tally.add(piece);
        progress.show(done + image.position(), total);
      }
      done += image.position();
    }
  }
  const Json results = tally.results(done);
  std::cout << (json ? results.dump(2) + '\n' : estimate_report(results));
}

}  // namespace slade::ctl
