#include "vhost-frontend/inflight.h"

#include <sys/mman.h>

#include <algorithm>

#include "core/base/error.h"
#include "vhost-frontend/limits.h"

namespace slade::vhost {
namespace {

static_assert(sizeof(InflightLog::Header) == 16 && sizeof(InflightLog::Entry) == 16);

constexpr std::size_t log_alignment = 64;

// Each is one access, and stores keep their order.
template <class Value>
Value load_once(Value& shared) {
  return std::atomic_ref(shared).load(std::memory_order_relaxed);
}
template <class Value>
void store_in_order(Value& shared, std::type_identity_t<Value> value) {
  std::atomic_ref(shared).store(value, std::memory_order_release);
}

std::size_t bytes_per_log(const InflightLayout& layout) {
  const std::size_t bytes = sizeof(InflightLog::Header) + layout.queue_size * sizeof(InflightLog::Entry);
  return (bytes + log_alignment - 1) / log_alignment * log_alignment;
}

std::size_t bytes_for(const InflightLayout& layout) {
  if (layout.queues == 0 || layout.queues > most_queues || layout.queue_size == 0 ||
      layout.queue_size > most_queue_size) {
    throw Error(EINVAL, "it asks for {} queues of size {}, and may have up to {} of size {}", layout.queues,
                layout.queue_size, most_queues, most_queue_size);
  }
  return layout.queues * bytes_per_log(layout);
}

// QEMU hands back the size of queue that it asked for, even if it was given room for the largest.
InflightLayout as_allocated(const InflightLayout& layout) {
  InflightLayout largest = layout;
  largest.queue_size = most_queue_size;
  return layout.size == bytes_for(largest) ? largest : layout;
}

}  // namespace

std::optional<std::vector<std::uint16_t>> InflightLog::recover(std::uint16_t used_index) {
  if (load_once(header_->version) == 0) {
    for (Entry& entry : entries_) store_in_order(entry.is_in_flight, 0);
    store_in_order(header_->size, static_cast<std::uint16_t>(entries_.size()));
    store_in_order(header_->used_index, used_index);
    store_in_order(header_->version, 1);
    return std::nullopt;
  }
  // The guest has been shown these answers, and the log has not caught up.
  std::uint16_t head = load_once(header_->last_answered);
  for (auto left = static_cast<std::uint16_t>(used_index - load_once(header_->used_index));
       left > 0 && head < entries_.size(); --left) {
    store_in_order(entries_[head].is_in_flight, 0);
    head = load_once(entries_[head].answered_before);
  }
  store_in_order(header_->used_index, used_index);

  std::vector<std::pair<std::uint64_t, std::uint16_t>> unanswered;
  for (std::size_t each = 0; each < entries_.size(); ++each) {
    if (load_once(entries_[each].is_in_flight) != 0)
      unanswered.emplace_back(load_once(entries_[each].counter), each);
  }
  std::ranges::sort(unanswered);
  std::vector<std::uint16_t> heads;
  for (const auto& [counter, each] : unanswered) {
    heads.push_back(each);
    counter_ = counter + 1;
  }
  return heads;
}

void InflightLog::note_taken(std::uint16_t head) {
  store_in_order(entries_[head].counter, counter_++);
  store_in_order(entries_[head].is_in_flight, 1);
}

void InflightLog::note_answering(std::uint16_t head) {
  store_in_order(entries_[head].answered_before, load_once(header_->last_answered));
  store_in_order(header_->last_answered, head);
}

void InflightLog::note_answered(std::uint16_t head, std::uint16_t used_index) {
  store_in_order(entries_[head].is_in_flight, 0);
  store_in_order(header_->used_index, used_index);
}

FileDescriptor InflightMemory::allocate(InflightLayout& layout) {
  layout.size = bytes_for(layout);
  layout.file_offset = 0;
  FileDescriptor file(memfd_create("slade-inflight", MFD_CLOEXEC));
  if (!file || ftruncate(file.get(), static_cast<off_t>(layout.size)) != 0)
    throw Error::system(errno, "cannot make memory for the requests in flight");
  return file;
}

InflightMemory::InflightMemory(const InflightLayout& layout, int file)
    : layout_(as_allocated(layout)), mapping_(file, layout.file_offset, bytes_for(layout_), has_shrunk_) {
  if (layout.size < bytes_for(layout) || layout.file_offset % alignof(InflightLog::Header) != 0)
    throw Error(EINVAL, "the memory for the requests in flight is too small, or not aligned");
}

InflightLog InflightMemory::log_of(std::size_t queue, std::size_t queue_size) const {
  if (queue >= layout_.queues || queue_size > layout_.queue_size)
    throw Error(EINVAL, "queue {}, of size {}, is beyond what the front end announced", queue, queue_size);
  std::byte* const first = &mapping_.bytes()[queue * bytes_per_log(layout_)];
  return {*reinterpret_cast<InflightLog::Header*>(first),
          {reinterpret_cast<InflightLog::Entry*>(first + sizeof(InflightLog::Header)), queue_size}};
}

}  // namespace slade::vhost
