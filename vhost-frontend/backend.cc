#include "vhost-frontend/backend.h"

#include <algorithm>
#include <filesystem>

#include "vhost-frontend/limits.h"

namespace slade::vhost {
namespace {

constexpr std::size_t config_space_bytes = 256;
constexpr std::size_t descriptors_per_queue = 3;

template <class Part>
Message reply_with(const Part& part) {
  return {{}, payload_of(part)};
}

// Writing to anything else, such as a pipe, could block a reactor.
void require_eventfd(int file) {
  std::error_code unknown;
  const std::filesystem::path kind =
      std::filesystem::read_symlink(fmt::format("/proc/self/fd/{}", file), unknown);
  if (!unknown && kind != "anon_inode:[eventfd]") throw Error(EINVAL, "its file is not an eventfd");
}

}  // namespace

std::optional<Message> Backend::handle(Message& message) {
  if (std::optional<Message> reply = answer_question(message)) return reply;
  service_.reset();
  return change(message);
}

void Backend::resume() {
  if (std::ranges::none_of(device_.queues, &QueueSetup::is_live)) {
    announced_size_.reset();
  } else if (!service_) {
    service_.emplace(device_, buffers_);
  }
}

std::optional<Message> Backend::answer_question(const Message& message) {
  switch (message.header.request) {
    case Request::get_features: return reply_with(block_features(device_.opened.disk().info()));
    case Request::get_protocol_features: return reply_with(protocol_features());
    case Request::get_queue_count: return reply_with(std::uint64_t{most_queues});
    case Request::get_most_regions: return reply_with(std::uint64_t{most_regions});
    case Request::get_config: return config_range(message);
    default: return std::nullopt;
  }
}

// Without the feature for a log of written pages, QEMU refuses to migrate.
//
// QEMU 7.2 does not notice a reconnection while its device is stopped. If it could add regions one by one, it
// would never send them again, so it is made to send the whole table at each start. libblkio, which needs
// that feature and may run inside QEMU, differs in that it takes ownership first.
std::uint64_t Backend::protocol_features() const {
  return mask_of({ProtocolFeature::queues, ProtocolFeature::reply_ack, ProtocolFeature::back_channel,
                  ProtocolFeature::config, ProtocolFeature::inflight}) |
         (device_.opened.is_qemu() && !has_owner_ ? 0 : mask_of({ProtocolFeature::regions}));
}

// A reply with no payload is the protocol's refusal.
Message Backend::config_range(const Message& message) {
  const auto range = message.part<ConfigRange>();
  if (range.offset > config_space_bytes || range.size > config_space_bytes - range.offset) return {};
  const DiskInfo disk = device_.opened.disk().info();
  if (range.offset == 0) read_size_ = disk.size_bytes;
  std::string config = block_config(disk);
  config.resize(config_space_bytes);
  return {{}, payload_of(range) + config.substr(range.offset, range.size)};
}

std::optional<Message> Backend::change(Message& message) {
  const auto state = [&] { return message.part<RingState>(); };
  const auto region = [&] { return message.part<Region>(sizeof(RegionsHeader)); };
  switch (message.header.request) {
    case Request::set_owner: has_owner_ = true; break;
    case Request::set_protocol_features: break;
    case Request::reset_owner:
      for (QueueSetup& each : device_.queues) each.kick = {};
      break;
    case Request::set_features: set_features(message.part<std::uint64_t>()); break;
    case Request::set_back_channel: back_channel_ = message.take_only_file(); break;
    case Request::set_memory_table: set_memory_table(message); break;
    case Request::add_region: device_.memory.add(region(), message.take_only_file().get()); break;
    case Request::remove_region: device_.memory.remove(region()); break;
    case Request::set_ring_size: set_ring_size(state()); break;
    case Request::set_ring_addresses: queue(state().queue).addresses = message.part<RingAddresses>(); break;
    case Request::set_ring_base:
      queue(state().queue).next = static_cast<std::uint16_t>(state().number);
      break;
    case Request::enable_ring: queue(state().queue).is_enabled = state().number != 0; break;
    case Request::set_ring_kick: set_eventfd(message, &QueueSetup::kick); break;
    case Request::set_ring_call: set_eventfd(message, &QueueSetup::call); break;
    case Request::set_ring_error: set_eventfd(message, &QueueSetup::error); break;
    case Request::get_ring_base:
      queue(state().queue).kick = {};
      return reply_with(RingState{state().queue, queue(state().queue).next});
    case Request::get_inflight: return make_inflight(message.part<InflightLayout>());
    case Request::set_inflight:
      device_.inflight =
          std::make_unique<InflightMemory>(message.part<InflightLayout>(), message.take_only_file().get());
      break;
    default: throw Error(ENOTSUP, "it is not supported");
  }
  return std::nullopt;
}

// A guest that comes back after a restart keeps what it had agreed to, so other bits are let pass.
void Backend::set_features(std::uint64_t features) {
  if ((features & mask_of({Feature::logs_writes, Feature::iommu, Feature::packed_ring})) != 0)
    throw Error(ENOTSUP, "live migration, an IOMMU and packed rings are not supported");
  device_.features = features;
}

void Backend::set_memory_table(const Message& message) {
  const std::uint32_t count = message.part<RegionsHeader>().count;
  if (count != message.files.size())
    throw Error(EPROTO, "it has {} regions and {} files", count, message.files.size());
  device_.memory.clear();
  for (std::size_t i = 0; i < count; ++i)
    device_.memory.add(message.part<Region>(sizeof(RegionsHeader) + i * sizeof(Region)),
                       message.files[i].get());
}

void Backend::set_ring_size(RingState state) {
  if (!std::has_single_bit(state.number) || state.number > most_queue_size)
    throw Error(EINVAL, "a queue's size is a power of two up to {}, not {}", most_queue_size, state.number);
  queue(state.queue).size = static_cast<std::uint16_t>(state.number);
}

void Backend::set_eventfd(Message& message, FileDescriptor QueueSetup::*role) {
  const auto number = message.part<std::uint64_t>();
  FileDescriptor file;
  if ((number & has_no_descriptor) == 0) {
    file = message.take_only_file();
    require_eventfd(file.get());
  } else if (role == &QueueSetup::kick) {
    throw Error(ENOTSUP, "a queue needs an eventfd for kicks, and is not polled");
  }
  queue(number & queue_mask).*role = std::move(file);
}

// QEMU lets a guest choose a larger queue than it announces here, as SeaBIOS does.
Message Backend::make_inflight(InflightLayout layout) {
  if (device_.opened.is_qemu()) layout.queue_size = most_queue_size;
  FileDescriptor file = InflightMemory::allocate(layout);
  device_.inflight = std::make_unique<InflightMemory>(layout, file.get());
  Message reply = reply_with(layout);
  reply.files.push_back(std::move(file));
  return reply;
}

QueueSetup& Backend::queue(std::size_t index) {
  if (index >= most_queues)
    throw Error(EINVAL, "there are {} queues, and it names queue {}", most_queues, index);
  while (device_.queues.size() <= index) {
    descriptors_.add(descriptors_per_queue);
    device_.queues.emplace_back();
  }
  return device_.queues[index];
}

// QEMU does not ask for the size when it reconnects, and the volume may have grown meanwhile. While the
// device is stopped, it ignores such news, and before version 7.2 it crashes on it.
bool Backend::has_news() const {
  const std::uint64_t size = device_.opened.disk().info().size_bytes;
  return back_channel_ && service_ && read_size_ != size && announced_size_ != size;
}

void Backend::send_news() {
  announced_size_ = device_.opened.disk().info().size_bytes;
  try {
    send_message(back_channel_.get(), {{config_has_changed}},
                 [](short /*events*/) { throw Error(EAGAIN, "it does not read its messages"); });
  } catch (const Error& error) {
    if (!error.is(Cause::hang_up)) device_.complain(fmt::format("cannot tell it the size: {}", error.what()));
  }
}

}  // namespace slade::vhost
