#pragma once

#include <deque>
#include <optional>

#include "core/base/units.h"
#include "vhost-frontend/message.h"

namespace slade::test {

// A vhost-user front end and its guest's virtio-blk driver in one. Like QEMU, it keeps its memory and its
// rings when it connects again. Guest addresses are offsets in memory(). Failures throw an Error.
class VhostClient {
 public:
  struct Options {
    std::uint16_t queues = 1;
    std::uint64_t data_bytes = 16 * mib;
    bool has_event_index = true;
    bool has_indirect_descriptors = false;
    bool can_flush = true;
    bool keeps_inflight = true;
    // One at a time, as libblkio does, and not as a table.
    bool adds_regions = false;
  };

  enum class Type : std::uint32_t { read = 0, write = 1, flush = 4, serial = 8, discard = 11, zero = 13 };
  struct Call {
    Type type = Type::read;
    std::uint64_t sector = 0;
    std::uint64_t address = 0;
    std::uint32_t length = 0;
  };
  struct Answer {
    std::uint16_t slot = 0;
    std::uint8_t status = 0;
    std::uint32_t written = 0;
  };

  static constexpr std::uint16_t queue_size = 256;
  // A request takes a slot, which has this many descriptors of its own.
  static constexpr std::uint16_t descriptors_per_slot = 3;

  // It only makes its memory.
  explicit VhostClient(Options options);
  VhostClient(const std::string& path, Options options);
  explicit VhostClient(const std::string& path) : VhostClient(path, {}) {}
  ~VhostClient();

  void connect(const std::string& path);
  // The steps of that.
  void adopt(FileDescriptor socket);
  void set_up();
  void hang_up() { socket_ = {}; }

  // Sends a message, and gives the reply or the verdict.
  vhost::Message ask(vhost::Request request, std::string payload = {}, const std::vector<int>& files = {});
  // The same for a message that has only a verdict, which must be good.
  void tell(vhost::Request request, std::string payload = {}, const std::vector<int>& files = {});
  [[nodiscard]] std::uint64_t offered_features() const { return offered_features_; }
  std::uint64_t size();
  // Returns once the back end has said that the configuration has changed.
  void await_news();

  // A request is seen once it has been offered, and kick() tells the back end if it wants that.
  void prepare(std::uint16_t slot, const Call& call, std::size_t queue = 0);
  void offer(std::uint16_t slot, std::size_t queue = 0);
  void submit(std::uint16_t slot, const Call& call, std::size_t queue = 0);
  // Returns whether a kick was wanted.
  bool kick(std::size_t queue = 0);
  std::optional<Answer> reap(std::size_t queue = 0);
  Answer await(std::size_t queue = 0);
  // Returns once the back end has reported that it has stopped the queue.
  void await_fault(std::size_t queue = 0);

  // These use slot 0, and the start of the data area. The first gives the status.
  std::uint8_t call(const Call& call, std::size_t queue = 0);
  std::string read(std::uint64_t offset, std::uint32_t length, std::size_t queue = 0);
  void write(std::uint64_t offset, std::string_view data, std::size_t queue = 0);
  std::uint8_t clear(Type type, std::uint64_t offset, std::uint64_t length, std::uint32_t flags = 0);

  [[nodiscard]] std::span<char> memory() const { return memory_; }
  [[nodiscard]] std::uint64_t data_area() const;
  [[nodiscard]] std::span<vhost::Descriptor> descriptors(std::size_t queue = 0) const;
  [[nodiscard]] vhost::RingHeader& available(std::size_t queue = 0) const;
  [[nodiscard]] vhost::RingHeader& used(std::size_t queue = 0) const;
  [[nodiscard]] int socket() const { return socket_.get(); }
  [[nodiscard]] int memory_file() const { return memory_file_.get(); }
  [[nodiscard]] int inflight_file() const { return inflight_file_.get(); }
  [[nodiscard]] int kick_file(std::size_t queue = 0) const { return queues_[queue].kick.get(); }
  [[nodiscard]] int call_file(std::size_t queue = 0) const { return queues_[queue].call.get(); }

 private:
  struct Queue {
    FileDescriptor kick;
    FileDescriptor call;
    FileDescriptor error;
    std::uint16_t offered = 0;
    std::uint16_t kicked = 0;
    std::uint16_t reaped = 0;
  };

  template <class Part>
  [[nodiscard]] Part* at(std::uint64_t address) const {
    return reinterpret_cast<Part*>(&memory_[address]);
  }
  void share_memory();
  void start_queue(std::uint32_t queue);

  const Options options_;
  FileDescriptor memory_file_;
  std::span<char> memory_;
  std::deque<Queue> queues_;
  FileDescriptor socket_;
  FileDescriptor back_channel_;
  FileDescriptor inflight_file_;
  vhost::InflightLayout inflight_layout_;
  std::uint64_t offered_features_ = 0;
};

}  // namespace slade::test
