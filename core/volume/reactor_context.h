#pragma once

#include "core/dedup/fingerprint_cache.h"
#include "core/dedup/hasher.h"
#include "core/disk/activity.h"
#include "core/io/blocking_pool.h"
#include "core/io/reactor.h"
#include "core/volume/page_cache.h"

namespace slade {

struct ReadCaches;

// A reactor, and what the volumes on it use.
struct ReactorContext {
  Reactor& reactor;
  Store& store;
  FingerprintCache& fingerprints;
  ReadCaches& read_caches;
  PageCache pages;
  std::unique_ptr<Hasher> hasher;
  // One thread, which hashes and copies large writes while the reactor receives the next.
  std::unique_ptr<Hasher> helpers_hasher;
  std::unique_ptr<BlockingPool> helper;
  std::uint64_t least_helped_blocks;
  Latencies latencies{};
};

}  // namespace slade
