#pragma once

#include <optional>

#include "vhost-frontend/guest_memory.h"
#include "vhost-frontend/inflight.h"

namespace slade::vhost {

// What the front end has said of one queue.
struct QueueSetup {
  std::uint16_t size = 0;
  RingAddresses addresses{};
  // The place in the available ring of the next request to take.
  std::uint16_t next = 0;
  bool is_enabled = true;
  // Eventfds: from the guest, to the guest, and to the front end.
  FileDescriptor kick{};
  FileDescriptor call{};
  FileDescriptor error{};

  [[nodiscard]] bool is_live() const { return kick && is_enabled; }
};

// The buffers of one request.
struct Chain {
  GuestBytes readable;
  GuestBytes writable;
};

// The device's side of a split ring. It trusts nothing in the guest's memory: what breaks the rules throws an
// Error. The setup and the memory must not change while it lives.
class Virtqueue {
 public:
  Virtqueue(QueueSetup& setup, const GuestMemory& memory, std::optional<InflightLog> log,
            bool has_event_index);

  // The head of the next request, which stays the next until it is taken. Those that an earlier run left
  // unanswered come first.
  std::optional<std::uint16_t> peek();
  [[nodiscard]] Chain chain_at(std::uint16_t head) const;
  void take(std::uint16_t head);
  void answer(std::uint16_t head, std::uint32_t written_bytes);

  // Whether the guest has had as many answers without being told as there are requests left to take.
  [[nodiscard]] bool is_half_done() const;
  // Interrupts the guest, if there are new answers and it wants that.
  void tell_guest();
  // The guest need not kick from now on, or else it must. Peek again after asking.
  void suppress_kicks();
  void ask_for_kick();

 private:
  QueueSetup& setup_;
  const GuestMemory& memory_;
  std::optional<InflightLog> log_;
  const bool has_event_index_;
  GuestBytes descriptors_;
  RingHeader* available_;
  std::span<std::uint16_t> available_heads_;  // and after them, the index of the guest's event
  RingHeader* used_;
  std::span<UsedEntry> used_entries_;
  std::uint16_t* kick_index_;

  std::vector<std::uint16_t> unanswered_;  // newest first
  std::uint16_t available_end_ = 0;
  std::uint16_t used_index_ = 0;
  std::uint16_t told_index_ = 0;
};

}  // namespace slade::vhost
