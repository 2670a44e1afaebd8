// Runs one job against a vhost-user-blk socket or an NBD URI, and prints its requests a second. vhost.py
// drives it. Every block that it writes is new and incompressible, unless it is meant to be a duplicate.
//
//     disk_benchmark TARGET read|write|flushed-write random|sequential BYTES DEPTH DUPLICATE% SPAN SECONDS
//
// With 0 seconds it goes through the span once.

#include <libnbd.h>

#include <chrono>
#include <deque>
#include <iostream>
#include <memory>
#include <random>

#include "tests/support/vhost_client.h"

namespace slade::test {
namespace {

struct Load {
  bool writes = false;
  bool flushes = false;
  bool is_random = false;
  std::uint32_t request_bytes = 0;
  std::uint16_t depth = 0;
  unsigned duplicate_percent = 0;
  std::uint64_t span_bytes = 0;
  std::chrono::duration<double> duration{};
};

// A request has a slot, and each slot its own buffer.
class Target {
 public:
  virtual ~Target() = default;
  virtual char* buffer(std::uint16_t slot) = 0;
  virtual void start(std::uint16_t slot, std::uint64_t offset) = 0;
  virtual std::uint16_t finish_any() = 0;
  // With nothing in flight.
  virtual void flush() = 0;
};

class VhostTarget final : public Target {
 public:
  VhostTarget(const std::string& path, const Load& load)
      : load_(load),
        client_(path,
                {.data_bytes = std::uint64_t{2} * load.depth * load.request_bytes, .adds_regions = true}) {}

  char* buffer(std::uint16_t slot) override { return &client_.memory()[address_of(slot)]; }
  void start(std::uint16_t slot, std::uint64_t offset) override {
    client_.submit(slot, {load_.writes ? VhostClient::Type::write : VhostClient::Type::read, offset / 512,
                          address_of(slot), load_.request_bytes});
    client_.kick();
  }
  std::uint16_t finish_any() override {
    const VhostClient::Answer answer = client_.await();
    if (answer.status != 0) throw Error(EIO, "a request has failed");
    return answer.slot;
  }
  void flush() override {
    if (client_.call({VhostClient::Type::flush}) != 0) throw Error(EIO, "a flush has failed");
  }

 private:
  [[nodiscard]] std::uint64_t address_of(std::uint64_t slot) const {
    return client_.data_area() + slot * load_.request_bytes;
  }

  const Load load_;
  VhostClient client_;
};

class NbdTarget final : public Target {
 public:
  NbdTarget(const std::string& uri, const Load& load)
      : load_(load), memory_(std::size_t{load.depth} * load.request_bytes) {
    check(nbd_connect_uri(handle_.get(), uri.c_str()));
    check(nbd_set_pread_initialize(handle_.get(), false));
    for (std::uint16_t slot = 0; slot < load.depth; ++slot) slots_.push_back({this, slot});
  }

  char* buffer(std::uint16_t slot) override { return &memory_[std::size_t{slot} * load_.request_bytes]; }
  void start(std::uint16_t slot, std::uint64_t offset) override {
    const nbd_completion_callback done{note_answer, &slots_[slot]};
    check(load_.writes ? nbd_aio_pwrite(handle_.get(), buffer(slot), load_.request_bytes, offset, done, 0)
                       : nbd_aio_pread(handle_.get(), buffer(slot), load_.request_bytes, offset, done, 0));
  }
  std::uint16_t finish_any() override {
    while (answered_.empty()) check(nbd_poll(handle_.get(), -1));
    if (has_failed_) throw Error(EIO, "a request has failed");
    const std::uint16_t slot = answered_.front();
    answered_.pop_front();
    return slot;
  }
  void flush() override { check(nbd_flush(handle_.get(), 0)); }

 private:
  struct Slot {
    NbdTarget* target;
    std::uint16_t number;
  };

  static int note_answer(void* context, int* error) {  // NOLINT(readability-non-const-parameter)
    const Slot& slot = *static_cast<Slot*>(context);
    slot.target->answered_.push_back(slot.number);
    slot.target->has_failed_ = slot.target->has_failed_ || *error != 0;
    return 1;
  }
  static void check(std::int64_t result) {
    if (result < 0) throw Error(EIO, "{}", nbd_get_error());
  }

  const Load load_;
  std::vector<char> memory_;
  std::vector<Slot> slots_;
  std::deque<std::uint16_t> answered_;
  bool has_failed_ = false;
  std::unique_ptr<nbd_handle, void (*)(nbd_handle*)> handle_{nbd_create(), nbd_close};
};

// A duplicate repeats a whole request, out of the first 64 MiB that were written.
class Contents {
 public:
  explicit Contents(const Load& load) : load_(load) {
    for (std::uint64_t& word : noise_) word = random_();
  }

  void fill(char* into) {
    const std::uint64_t repeatable = std::min(requests_, 64 * mib / load_.request_bytes);
    const bool repeats = repeatable > 0 && random_() % 100 < load_.duplicate_percent;
    const std::uint64_t blocks = load_.request_bytes / block_bytes;
    const std::uint64_t first = (repeats ? random_() % repeatable : requests_++) * blocks;
    for (std::uint64_t block = first; block < first + blocks; ++block) {
      const std::uint64_t mask = (block + 1) * 0x9e3779b97f4a7c15;
      for (const std::uint64_t word : noise_) {
        const std::uint64_t masked = word ^ mask;
        std::memcpy(into, &masked, sizeof masked);
        into += sizeof masked;
      }
    }
  }

 private:
  const Load load_;
  std::mt19937_64 random_{std::random_device()()};
  std::array<std::uint64_t, block_bytes / sizeof(std::uint64_t)> noise_{};
  std::uint64_t requests_ = 0;
};

// The time includes a last flush, so that no server gains by putting its writes off.
double requests_per_second(Target& target, const Load& load) {
  Contents contents(load);
  std::mt19937_64 random{std::random_device()()};
  const std::uint64_t places = load.span_bytes / load.request_bytes;
  const auto began = std::chrono::steady_clock::now();
  const auto elapsed = [&] {
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - began);
  };
  std::uint64_t started = 0;
  const auto start = [&](std::uint16_t slot) {
    if (load.writes) contents.fill(target.buffer(slot));
    target.start(slot, (load.is_random ? random() : started) % places * load.request_bytes);
    ++started;
  };
  for (std::uint16_t slot = 0; slot < load.depth; ++slot) start(slot);
  for (std::uint64_t finished = 0; finished < started; ++finished) {
    const std::uint16_t slot = target.finish_any();
    if (load.flushes) target.flush();
    if (load.duration.count() > 0 ? elapsed() < load.duration : started < places) start(slot);
  }
  if (load.writes) target.flush();
  return static_cast<double>(started) / elapsed().count();
}

double run_load(const std::vector<std::string>& words) {
  if (words.size() != 8) throw Error(EINVAL, "the arguments are described at the top of its source");
  const Load load{words[1] != "read",
                  words[1] == "flushed-write",
                  words[2] == "random",
                  static_cast<std::uint32_t>(std::stoul(words[3])),
                  static_cast<std::uint16_t>(std::stoul(words[4])),
                  static_cast<unsigned>(std::stoul(words[5])),
                  std::stoull(words[6]),
                  std::chrono::duration<double>(std::stod(words[7]))};
  if (load.request_bytes == 0 || load.request_bytes % block_bytes != 0 ||
      load.span_bytes < load.request_bytes || load.depth == 0 || load.depth > (load.flushes ? 1 : 64))
    throw Error(EINVAL, "requests are whole blocks within the span, at a depth up to 64, or 1 with flushes");
  if (words[0].find("://") != std::string::npos) {
    NbdTarget target(words[0], load);
    return requests_per_second(target, load);
  }
  VhostTarget target(words[0], load);
  return requests_per_second(target, load);
}

}  // namespace
}  // namespace slade::test

int main(int argc, char** argv) {
  try {
    std::cout << slade::test::run_load({argv + 1, argv + argc}) << '\n';
  } catch (const std::exception& error) {
    std::cerr << "disk_benchmark: " << error.what() << '\n';
    return 1;
  }
}
