#pragma once

#include <list>

#include "core/disk/request_buffers.h"
#include "vhost-frontend/device.h"
#include "vhost-frontend/doorbell.h"
#include "vhost-frontend/virtio_block.h"

namespace slade::vhost {

// Carries out the requests of a device's live queues, on its disk's reactor, for as long as this lives. The
// device must not change meanwhile. Make it and end it on a thread that may block.
//
// Requests start in the order in which they come, and run side by side. If the guest breaks the rules of a
// ring, the request stays where it is, and no more are taken.
class QueueService {
 public:
  QueueService(Device& device, RequestBuffers& buffers);
  // Finishes the requests that have been taken.
  ~QueueService();

 private:
  struct Job {
    Virtqueue& queue;
    std::uint16_t head;
    BlockRequest request;
    Disk::Ticket ticket;
    std::size_t unfinished_pieces = 1;
    std::optional<Error> failure{};
  };
  using JobPlace = std::list<Job>::iterator;

  Task<> begin();
  Task<> serve();
  Task<> take_requests();
  void open_queues();
  void require_whole_memory() const;
  Task<> wait_for_requests();
  Task<> start(Virtqueue& queue, std::uint16_t head);

  Task<> transfer(JobPlace job, RequestBuffers::Piece piece);
  Task<> perform(JobPlace job, Allowance::Permit permit);
  Task<> conclude(JobPlace job);
  [[nodiscard]] bool overlaps_earlier_change(JobPlace job);
  void answer(Virtqueue& queue, std::uint16_t head, std::uint32_t written_bytes);
  Task<> tell_guest_soon();

  Device& device_;
  Disk& disk_;
  RequestBuffers::Borrower buffers_;
  Doorbell doorbell_;
  std::atomic<bool> is_ending_ = false;

  std::deque<Virtqueue> queues_;
  std::list<Job> jobs_;  // oldest first
  Condition job_ended_;
  bool will_tell_guest_ = false;
  bool answers_no_more_ = false;
  TaskGroup tasks_;
};

}  // namespace slade::vhost
