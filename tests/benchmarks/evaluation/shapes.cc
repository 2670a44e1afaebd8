#include "tests/benchmarks/evaluation/shapes.h"

#include <algorithm>
#include <cmath>
#include <random>

#include "core/base/error.h"

namespace slade::evaluation {
namespace {

class ShapeWriter {
 public:
  explicit ShapeWriter(std::uint64_t seed) : random_(seed) {}

  // One request of consecutive contents, at a place that continues no other.
  void write(std::size_t stream, std::uint64_t first, std::uint64_t count = 1) {
    ctl::TraceRequest request{requests_.size(), next_block_, true, {}};
    for (std::uint64_t i = 0; i < count; ++i) request.hashes.push_back(hash_of(first + i));
    next_block_ += count + 1;
    last_requests_.resize(std::max(last_requests_.size(), stream + 1));
    last_requests_[stream] = requests_.size();
    requests_.push_back({stream, std::move(request), false});
  }

  void write_new(std::size_t stream, std::uint64_t count) {
    write(stream, next_new_, count);
    next_new_ += count;
  }

  // Any of the `size` contents of a set, or its first far more often than its last.
  std::uint64_t any_of(std::uint64_t set, std::uint64_t size) { return set << 32 | random_() % size; }
  std::uint64_t popular_of(std::uint64_t set, std::uint64_t size) {
    const double draw = std::uniform_real_distribution<double>()(random_);
    return set << 32 | static_cast<std::uint64_t>(std::pow(static_cast<double>(size), draw));
  }

  // All of them, twice, in any order.
  std::vector<std::uint64_t> each_twice(std::uint64_t set, std::uint64_t size) {
    std::vector<std::uint64_t> contents;
    for (std::uint64_t i = 0; i < 2 * size; ++i) contents.push_back(set << 32 | i / 2);
    std::shuffle(contents.begin(), contents.end(), random_);
    return contents;
  }

  Workload finish() && {
    for (const std::size_t last : last_requests_) requests_[last].is_last = true;
    return {last_requests_.size(), std::move(requests_)};
  }

 private:
  std::mt19937_64 random_;
  std::vector<ctl::StreamRequest> requests_;
  std::vector<std::size_t> last_requests_;  // by stream
  std::uint64_t next_block_ = 0;
  std::uint64_t next_new_ = std::uint64_t{1} << 60;
};

void uniform(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 20 * entries; ++i) out.write(0, out.any_of(0, entries * 31 / 32));
}

void zipf(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 20 * entries; ++i) out.write(0, out.popular_of(0, 50 * entries));
}

void hot_and_scan(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 6 * entries; ++i) {
    out.write(0, out.any_of(0, entries * 3 / 8));
    out.write_new(0, 4);
  }
}

// Twice as long as the cache.
void loop(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 20 * entries; i += 32) out.write(0, i % (entries / 16 * 32), 32);
}

// The hot set is replaced again and again.
void shifting(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 24 * entries; ++i)
    out.write(0, out.any_of(i / (3 * entries), entries * 3 / 4));
}

// Only recent contents recur, so counting their hits misleads.
void drifting(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 20 * entries; ++i) out.write(0, i / 5 + out.any_of(0, entries * 3 / 4));
}

// Two streams take turns at a hot set and at unique data.
void phases(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 15 * entries; ++i) {
    const std::uint64_t phase = i / (entries * 3 / 2);
    out.write(phase % 2, out.any_of(phase, entries / 3));
    out.write_new(1 - phase % 2, 1);
  }
}

// Many streams do well and fall silent, and then one needs the whole cache.
void idle(ShapeWriter& out, std::uint64_t entries) {
  constexpr std::size_t sleepers = 100;
  for (std::size_t stream = 1; stream <= sleepers; ++stream) {
    for (std::uint64_t i = 0; i < entries / 30; ++i) out.write(stream, out.any_of(stream, entries / 90));
  }
  for (std::uint64_t i = 0; i < 15 * entries; ++i) out.write(0, out.any_of(0, entries * 2 / 3));
  for (std::size_t stream = 1; stream <= sleepers; ++stream) out.write_new(stream, 1);
}

// One stream copies what another wrote lately. Neither repeats itself much, and nor does a third.
void producer(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = entries; i < 7 * entries; ++i) {
    out.write(0, i);
    out.write(1, i - out.any_of(0, entries));
    out.write_new(2, 4);
  }
}

// A stream whose contents recur a few times, among streams of unique data.
void noisy_neighbours(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 6 * entries; ++i) {
    out.write(0, i / 3 + out.any_of(0, entries * 3 / 4));
    out.write_new(1 + i % 4, 6);
  }
}

// Streams come and go beside a unique writer. Every other one has a hot set.
void joining(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t i = 0; i < 12 * entries; ++i) {
    const std::uint64_t turn = 1 + i / entries;
    turn % 2 == 0 ? out.write(turn, out.any_of(turn, entries / 2)) : out.write_new(turn, 1);
    out.write_new(0, 3);
  }
}

// A disk of twelve times the cache is written, and then copied twice.
void copies(ShapeWriter& out, std::uint64_t entries) {
  for (std::size_t stream = 0; stream < 3; ++stream) {
    for (std::uint64_t i = 0; i < 12 * entries; i += 32) out.write(stream, i, 32);
  }
}

// Long scans of unique data, and between them short bursts in which everything is written twice.
void scans_and_bursts(ShapeWriter& out, std::uint64_t entries) {
  for (std::uint64_t burst = 1; burst <= 5; ++burst) {
    for (std::uint64_t i = 0; i < (1 + 2 * burst) * entries; i += 16) out.write_new(0, 16);
    for (const std::uint64_t content : out.each_twice(burst, entries * (3 + burst) / 9))
      out.write(0, content);
  }
}

struct Shape {
  std::string_view name;
  void (*write)(ShapeWriter&, std::uint64_t entries);
};

constexpr std::array shapes{Shape{"uniform", uniform},
                            Shape{"zipf", zipf},
                            Shape{"hot_and_scan", hot_and_scan},
                            Shape{"loop", loop},
                            Shape{"shifting", shifting},
                            Shape{"drifting", drifting},
                            Shape{"phases", phases},
                            Shape{"idle", idle},
                            Shape{"producer", producer},
                            Shape{"noisy_neighbours", noisy_neighbours},
                            Shape{"joining", joining},
                            Shape{"copies", copies},
                            Shape{"scans_and_bursts", scans_and_bursts}};

}  // namespace

std::vector<std::string_view> shape_names() {
  std::vector<std::string_view> names;
  std::ranges::transform(shapes, std::back_inserter(names), &Shape::name);
  return names;
}

Workload make_shape(std::string_view name, std::uint64_t entries, std::uint64_t seed) {
  const auto* shape = std::ranges::find(shapes, name, &Shape::name);
  if (shape == shapes.end()) throw Error(EINVAL, "there is no shape named {}", name);
  ShapeWriter out(seed);
  shape->write(out, entries);
  return std::move(out).finish();
}

ctl::TraceHash hash_of(std::uint64_t content) {
  const auto mix = [](std::uint64_t x) {
    for (int round = 0; round < 3; ++round) x = (x ^ x >> 31) * 0x9e3779b97f4a7c15;
    return x;
  };
  return {mix(content), mix(~content)};
}

}  // namespace slade::evaluation
