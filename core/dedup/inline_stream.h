#pragma once

#include <atomic>

#include "core/dedup/fingerprint_cache.h"
#include "core/dedup/sequence_threshold.h"

namespace slade {

// A write of at least this many blocks waits for the prefetches that its hooks ask for. A smaller one
// never does.
inline constexpr std::uint64_t large_write_blocks = 16;
// More wishes at once than this are dropped, and their duplicates left to the background phase.
inline constexpr std::size_t most_prefetches_per_stream = 8;

// What the inline phase knows about one non-zero block of a write.
struct Match {
  BlockId cached;
  // The first block of the same write that has the same contents, if this is not it.
  std::optional<std::uint32_t> repeats;
  // Set by choose().
  bool is_taken = false;

  [[nodiscard]] bool is_duplicate() const { return !cached.is_hole() || repeats; }
};

struct InlineStats {
  FingerprintCache::StreamView view;
  std::optional<double> hit_rate;
  std::uint32_t threshold = 0;
};

// The inline phase of one stream, with no I/O: the daemon and trace replay both drive it. A write calls
// prefetches_for(), look_up(), choose() and remember(), in that order. Only stats() and
// add_prefetched() are thread-safe.
class InlineStream {
 public:
  // Streams that are given one `shared` threshold adapt it together, and must all run on one thread.
  InlineStream(FingerprintCache& cache, VolumeId volume, AdaptiveThreshold* shared = nullptr);

  std::vector<Prefetch> prefetches_for(std::span<const CacheKey> keys);
  void add_prefetched(const Prefetch& wish, const ContainerListing& listing);

  std::vector<Match> look_up(std::span<const CacheKey> keys);
  // Takes the duplicates that form long enough runs. Zero blocks, which are not among `matches`, neither
  // lengthen a run nor end it. The caller first clears any `cached` that has proved dead.
  void choose(BlockRange range, std::span<Match> matches);
  // `stored` has the id of each block that was stored anew, and holes for the others.
  void remember(std::span<const CacheKey> keys, std::span<const BlockId> stored);

  void note_read(std::uint64_t blocks);
  // The stream has quit. Its next write makes it join again.
  void leave();

  // What the next choose() will go by.
  [[nodiscard]] std::uint32_t threshold() const;
  [[nodiscard]] InlineStats stats() const;

 private:
  // A run of duplicates that reached the end of a write, and may go on in the next.
  struct OpenRun {
    BlockNumber next{};
    std::uint64_t length = 0;
  };

  StreamIndex index();
  std::uint64_t resume_run(BlockNumber first);
  void suspend_run(OpenRun run);
  void publish_threshold() { threshold_.store(threshold(), std::memory_order_relaxed); }

  FingerprintCache& cache_;
  const VolumeId volume_;
  bool has_joined_ = false;
  AdaptiveThreshold own_adaptive_;
  AdaptiveThreshold& adaptive_;
  // Several, oldest first, because a client may write several places side by side.
  std::vector<OpenRun> open_runs_;

  std::atomic<std::optional<StreamIndex>> index_;
  std::atomic<std::uint32_t> threshold_ = 0;
  std::atomic<std::uint64_t> look_ups_ = 0;
  std::atomic<std::uint64_t> hits_ = 0;
};

}  // namespace slade
