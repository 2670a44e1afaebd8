#include "tools/sladectl/estimate/estimate.h"

#include <absl/container/flat_hash_set.h>
#include <unistd.h>

#include <cstring>
#include <future>
#include <iostream>
#include <nlohmann/json.hpp>

#include "core/base/error.h"
#include "core/base/text.h"
#include "core/dedup/hasher.h"
#include "tools/sladectl/estimate/packing_trial.h"
#include "tools/sladectl/image/open_disk.h"
#include "tools/sladectl/progress.h"
#include "tools/sladectl/reports.h"
#include "tools/sladectl/transfer/nbd_connection.h"
#include "tools/sladectl/warning.h"

namespace slade::ctl {
namespace {

using format::Compression;

constexpr std::size_t piece_blocks = 256;
// Beyond this many distinct blocks (64 GiB), only a share of the fingerprints is followed.
constexpr std::size_t most_fingerprints = std::size_t{1} << 24;
constexpr std::uint64_t metadata_bytes_per_block = 88;

class Tally {
 public:
  explicit Tally(const std::string& scratch_directory)
      : zstd_(scratch_directory, Compression::zstd), dense_(scratch_directory, Compression::dense) {}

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
    for (PackingTrial* trial : {&zstd_, &dense_}) trial->stop_searching("there is too much to follow");
    one_in_ *= 2;
    absl::erase_if(seen_, [this](std::uint64_t digest) { return digest % one_in_ != 0; });
  }

  // As the end of a volume ends its container.
  void end_container() {
    if (container_.empty()) return;
    std::future<void> dense = std::async([this] { dense_.add_container(container_); });
    zstd_.add_container(container_);
    dense.get();
    container_.clear();
  }

  [[nodiscard]] const std::optional<std::string>& warning() const {
    return zstd_.warning() ? zstd_.warning() : dense_.warning();
  }

  [[nodiscard]] Json results(std::uint64_t size_bytes) const {
    const std::uint64_t distinct = std::min(seen_.size() * one_in_, nonzero_);
    const auto scaled = [&](double share) {
      return static_cast<std::uint64_t>(share * static_cast<double>(distinct * block_bytes));
    };
    const PackingTrial::Shares zstd = zstd_.shares();
    const PackingTrial::Shares dense = dense_.shares();
    return {{"size_bytes", size_bytes},
            {"nonzero_blocks", nonzero_},
            {"distinct_blocks", distinct},
            {"distinct_is_exact", one_in_ == 1},
            {"zstd_bytes", scaled(zstd.with_segments)},
            {"dense_bytes", scaled(dense.with_segments)},
            {"zstd_bytes_without_segments", scaled(zstd.without_segments)},
            {"dense_bytes_without_segments", scaled(dense.without_segments)},
            {"delta_blocks", zstd_.deltas()},
            {"searched_all", !warning()},
            {"metadata_bytes", distinct * metadata_bytes_per_block}};
  }

 private:
  void add_distinct(const std::byte* block) {
    container_.insert(container_.end(), block, block + block_bytes);
    if (container_.size() == container_slots * block_bytes) end_container();
  }

  const std::unique_ptr<Hasher> hasher_ = make_hasher();
  absl::flat_hash_set<std::uint64_t> seen_;
  std::uint64_t one_in_ = 1;
  std::uint64_t nonzero_ = 0;
  std::vector<std::byte> container_;
  PackingTrial zstd_;
  PackingTrial dense_;
};

}  // namespace

void estimate(const std::vector<std::string>& locations, const ImageOptions& options, bool json) {
  // They are opened one at a time, since each may take scratch space. A mistyped name should not wait for
  // that.
  for (const std::string& location : locations) {
    if (location != "-" && !is_nbd_uri(location) && access(location.c_str(), R_OK) != 0)
      throw Error::system(errno, "cannot open {}", location);
  }
  Tally tally(options.scratch);
  std::uint64_t size_bytes = 0;
  std::vector<std::byte> buffer(piece_blocks * block_bytes);
  for (const std::string& location : locations) {
    const std::unique_ptr<OpenedDisk> disk = open_disk(location, options);
    const std::optional<std::uint64_t> total = disk->data_bytes();
    Progress progress(locations.size() == 1 ? "Reading" : "Reading " + clipped(location, 24));
    Source::Piece piece = disk->read(buffer);
    for (std::uint64_t done = 0; piece.length > 0; piece = disk->read(buffer)) {
      const std::span<std::byte> blocks =
          std::span(buffer).first(blocks_covering(piece.length) * block_bytes);
      std::fill(blocks.begin() + static_cast<std::ptrdiff_t>(piece.length), blocks.end(), std::byte{});
      tally.add(blocks);
      progress.show(done += piece.length, total);
    }
    tally.end_container();
    size_bytes += piece.offset;
  }
  if (const std::optional<std::string>& warning = tally.warning()) warn(*warning);
  const Json results = tally.results(size_bytes);
  std::cout << (json ? results.dump(2) + '\n' : estimate_report(results));
}

}  // namespace slade::ctl
