#pragma once

#include "vhost-frontend/descriptor_quota.h"
#include "vhost-frontend/message.h"
#include "vhost-frontend/queue_service.h"

namespace slade::vhost {

// What the front end's messages do to one device. It belongs to one thread, which it may block.
class Backend {
 public:
  Backend(Device& device, RequestBuffers& buffers, DescriptorQuota::Share& descriptors)
      : device_(device), buffers_(buffers), descriptors_(descriptors) {}

  // Gives the reply, if the message has one of its own. Throws an Error if it is refused.
  std::optional<Message> handle(Message& message);
  // Serves the queues again, if a message has stopped that in order to change the device.
  void resume();

  // Whether the front end may believe in another size than the disk has, and can be told.
  [[nodiscard]] bool has_news() const;
  void send_news();

 private:
  // Messages that leave the queues running.
  std::optional<Message> answer_question(const Message& message);
  [[nodiscard]] std::uint64_t protocol_features() const;
  Message config_range(const Message& message);
  std::optional<Message> change(Message& message);
  void set_features(std::uint64_t features);
  void set_memory_table(const Message& message);
  void set_ring_size(RingState state);
  void set_eventfd(Message& message, FileDescriptor QueueSetup::*role);
  Message make_inflight(InflightLayout layout);
  QueueSetup& queue(std::size_t index);

  Device& device_;
  RequestBuffers& buffers_;
  DescriptorQuota::Share& descriptors_;
  bool has_owner_ = false;
  FileDescriptor back_channel_;
  std::optional<std::uint64_t> read_size_;       // what the front end last read
  std::optional<std::uint64_t> announced_size_;  // since the queues were started
  std::optional<QueueService> service_;
};

}  // namespace slade::vhost
