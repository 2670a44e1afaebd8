#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "core/dedup/cache_key.h"
#include "core/dedup/inline_options.h"

namespace slade {

class LocalityMonitor;

// A wish for the fingerprints of the container in which a hook was stored.
struct Prefetch {
  CacheKey key;
  // The hook's block, or a block near it.
  BlockId near;
  // It is for the container after the hook's, which may not exist.
  bool is_guess = false;
};

// A container's committed and uncommitted slots, in order. A dead one has a hole for its id.
struct ListedBlock {
  CacheKey key;
  BlockId id;
};
using ContainerListing = std::vector<ListedBlock>;

// Decides which fingerprints stay in memory. What it returns is a hint: the block may have died.
// All that a policy keeps is paid for out of the bytes that it is given. Not thread-safe.
class CachePolicy {
 public:
  // How many streams a cache of this size tells apart. More must share.
  static std::size_t streams_for(std::size_t budget_bytes);

  virtual ~CachePolicy() = default;

  // These keys are about to be looked up, so it may start to load the memory that they need.
  virtual void expect(std::span<const CacheKey> /*keys*/) const {}
  // Called once for each non-zero block that is written. A hole is a miss.
  virtual BlockId find(StreamIndex stream, const CacheKey& key) = 0;
  // The block was stored as `id`, which replaces any id that the key had.
  virtual void insert(StreamIndex stream, const CacheKey& key, BlockId id) = 0;

  // For policies that follow each stream's locality; null otherwise.
  virtual LocalityMonitor* monitor() { return nullptr; }
  // The monitor has new predictions.
  virtual void reweigh() {}
  // The index now stands for another stream.
  virtual void reset_stream(StreamIndex /*stream*/) {}
  [[nodiscard]] virtual bool admits(StreamIndex /*stream*/) const { return true; }

  // For policies with hooks.
  [[nodiscard]] virtual bool uses_hooks() const { return false; }
  // Thread-safe.
  [[nodiscard]] virtual bool is_hook(const CacheKey& key) const { return key.is_hook(); }
  // Called before find(), with a hook that is about to be written and the keys that follow it in its request.
  virtual std::optional<Prefetch> prefetch_for(std::span<const CacheKey> /*keys*/) { return std::nullopt; }
  virtual void add_prefetched(StreamIndex /*stream*/, const Prefetch& /*wish*/,
                              const ContainerListing& /*listing*/) {}
  // How many hooks of earlier runs it wants. They are offered newest first. A hook whose block has been
  // relocated is offered again, and the last offer wins.
  [[nodiscard]] virtual std::size_t hooks_to_restore() const { return 0; }
  virtual void restore_hook(std::uint64_t /*digest*/, BlockId /*id*/) {}
  // A policy that chooses its own hooks, or needs their whole keys, is offered those in place of digests.
  [[nodiscard]] virtual bool restores_whole_keys() const { return false; }
  virtual void restore_key(const CacheKey& /*hook*/, BlockId /*id*/) {}

  // The fraction of the entries that the stream owns.
  [[nodiscard]] virtual double share_of(StreamIndex stream) const = 0;
  // What it uses now.
  [[nodiscard]] virtual std::size_t memory_bytes() const = 0;
};

inline constexpr std::size_t least_cache_bytes = 16 * kib;

// The first is the default.
std::span<const std::string_view> cache_policy_names();
// Null for "none".
std::unique_ptr<CachePolicy> make_cache_policy(std::string_view name, std::size_t budget_bytes,
                                               const CacheTuning& tuning = {});

}  // namespace slade
