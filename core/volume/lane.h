#pragma once

#include "core/dedup/fingerprint_cache.h"
#include "core/dedup/hasher.h"
#include "core/io/reactor.h"
#include "core/volume/activity.h"
#include "core/volume/page_cache.h"

namespace slade {

struct ReadCaches;

// A reactor, and what the volumes on it use.
struct Lane {
  Reactor& reactor;
  Store& store;
  FingerprintCache& fingerprints;
  ReadCaches& read_caches;
  PageCache pages;
  std::unique_ptr<Hasher> hasher;
  Latencies latencies{};
};

}  // namespace slade
