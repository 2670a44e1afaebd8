#pragma once

#include <optional>
#include <vector>

#include "core/io/file_descriptor.h"
#include "vhost-frontend/protocol.h"
#include "vhost-frontend/shared_mapping.h"

namespace slade::vhost {

// Which of one queue's requests have been taken and not answered, and in what order they came. It is right
// wherever this process is killed. Heads must be below the size that it was opened with.
class InflightLog {
 public:
  // The layout is that of the vhost-user specification for split rings.
  struct Header {
    std::uint64_t features;
    std::uint16_t version;  // 0 until it is first used
    std::uint16_t size;
    std::uint16_t last_answered;
    std::uint16_t used_index;
  };
  struct Entry {
    std::uint8_t is_in_flight;
    std::uint16_t unused_1;
    std::uint16_t unused_2;
    std::uint16_t answered_before;
    std::uint64_t counter;
  };

  InflightLog(Header& header, std::span<Entry> entries) : header_(&header), entries_(entries) {}

  // The heads that must be carried out again, oldest first; nothing if the log is new. Call it first.
  std::optional<std::vector<std::uint16_t>> recover(std::uint16_t used_index);
  void note_taken(std::uint16_t head);
  // These two go before and after the guest is shown the answer.
  void note_answering(std::uint16_t head);
  void note_answered(std::uint16_t head, std::uint16_t used_index);

 private:
  Header* header_;
  std::span<Entry> entries_;
  std::uint64_t counter_ = 0;
};

// The logs of a device's queues, in memory that the front end keeps while this process restarts.
class InflightMemory {
 public:
  // Makes blank memory for the layout's queues, and fills in its size and offset.
  static FileDescriptor allocate(InflightLayout& layout);

  InflightMemory(const InflightLayout& layout, int file);

  [[nodiscard]] InflightLog log_of(std::size_t queue, std::size_t queue_size) const;
  [[nodiscard]] bool has_shrunk() const { return has_shrunk_; }

 private:
  const InflightLayout layout_;
  std::atomic<bool> has_shrunk_ = false;
  const SharedMapping mapping_;
};

}  // namespace slade::vhost
