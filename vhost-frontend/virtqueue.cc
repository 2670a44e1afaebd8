#include "vhost-frontend/virtqueue.h"

#include <sys/eventfd.h>

#include "core/base/error.h"
#include "vhost-frontend/limits.h"

namespace slade::vhost {
namespace {

using SharedIndex = std::atomic_ref<std::uint16_t>;

template <class Entry>
RingHeader* find_ring(const GuestMemory& memory, std::uint64_t address, std::size_t size) {
  const std::size_t bytes = sizeof(RingHeader) + size * sizeof(Entry) + sizeof(std::uint16_t);
  return reinterpret_cast<RingHeader*>(memory.find_ring(address, bytes, alignof(Entry)).data());
}

std::size_t size_of(const QueueSetup& setup) {
  if (setup.size == 0) throw Error(EINVAL, "a queue was started before it had a size");
  return setup.size;
}

}  // namespace

Virtqueue::Virtqueue(QueueSetup& setup, const GuestMemory& memory, std::optional<InflightLog> log,
                     bool has_event_index)
    : setup_(setup),
      memory_(memory),
      log_(log),
      has_event_index_(has_event_index),
      available_(find_ring<std::uint16_t>(memory, setup.addresses.available, size_of(setup))),
      available_heads_(reinterpret_cast<std::uint16_t*>(available_ + 1), setup.size + 1),
      used_(find_ring<UsedEntry>(memory, setup.addresses.used, setup.size)),
      used_entries_(reinterpret_cast<UsedEntry*>(used_ + 1), setup.size),
      kick_index_(reinterpret_cast<std::uint16_t*>(used_entries_.data() + setup.size)),
      used_index_(SharedIndex(used_->index).load()),
      told_index_(used_index_) {
  descriptors_.append(memory.find_ring(setup.addresses.descriptors, setup.size * sizeof(Descriptor), 1));
  // Requests are taken in order, so all before this place are either answered or in the log.
  if (const auto heads = log_ ? log_->recover(used_index_) : std::nullopt) {
    unanswered_.assign(heads->rbegin(), heads->rend());
    setup_.next = static_cast<std::uint16_t>(used_index_ + heads->size());
  }
  available_end_ = setup_.next;
  suppress_kicks();
  // An earlier run may have ended between an answer and its interrupt.
  if (setup_.call) eventfd_write(setup_.call.get(), 1);
}

std::optional<std::uint16_t> Virtqueue::peek() {
  if (!unanswered_.empty()) return unanswered_.back();
  if (setup_.next == available_end_) {
    const std::uint16_t end = SharedIndex(available_->index).load();
    if (const auto count = static_cast<std::uint16_t>(end - setup_.next); count > setup_.size)
      throw Error(EPROTO, "it offers {} requests in a queue of {}", count, setup_.size);
    available_end_ = end;
    if (setup_.next == end) return std::nullopt;
  }
  const std::uint16_t head = SharedIndex(available_heads_[setup_.next & (setup_.size - 1)]).load();
  if (head >= setup_.size) throw Error(EPROTO, "a request starts at descriptor {} of {}", head, setup_.size);
  return head;
}

Chain Virtqueue::chain_at(std::uint16_t head) const {
  Chain chain;
  GuestBytes indirect;
  const GuestBytes* table = &descriptors_;
  std::size_t index = head;
  for (std::size_t count = 0; count < most_chain_descriptors;) {
    if (index >= table->size() / sizeof(Descriptor))
      throw Error(EPROTO, "a request goes on at descriptor {}, which is beyond its table", index);
    const auto descriptor = table->read<Descriptor>(index * sizeof(Descriptor));
    const bool has_next = (descriptor.flags & Descriptor::has_next) != 0;
    if ((descriptor.flags & Descriptor::is_indirect) != 0) {
      if (table == &indirect || has_next || descriptor.length % sizeof(Descriptor) != 0)
        throw Error(EPROTO, "an indirect descriptor is nested, has a successor, or has a broken table");
      memory_.gather(descriptor.address, descriptor.length, indirect);
      table = &indirect;
      index = 0;
      continue;
    }
    const bool is_writable = (descriptor.flags & Descriptor::is_writable) != 0;
    if (!is_writable && chain.writable.size() > 0)
      throw Error(EPROTO, "a request has a readable buffer after a writable one");
    memory_.gather(descriptor.address, descriptor.length, is_writable ? chain.writable : chain.readable);
    if (!has_next) return chain;
    index = descriptor.next;
    ++count;
  }
  throw Error(EPROTO, "a request's descriptors form a loop, or are more than {}", most_chain_descriptors);
}

void Virtqueue::take(std::uint16_t head) {
  if (!unanswered_.empty()) return unanswered_.pop_back();
  if (log_) log_->note_taken(head);
  ++setup_.next;
}

void Virtqueue::answer(std::uint16_t head, std::uint32_t written_bytes) {
  used_entries_[used_index_ & (setup_.size - 1)] = {head, written_bytes};
  if (log_) log_->note_answering(head);
  SharedIndex(used_->index).store(++used_index_, std::memory_order_release);
  if (log_) log_->note_answered(head, used_index_);
}

bool Virtqueue::is_half_done() const {
  const auto left = static_cast<std::uint16_t>(available_end_ - setup_.next);
  return left > 0 && static_cast<std::uint16_t>(used_index_ - told_index_) >= left;
}

void Virtqueue::tell_guest() {
  const std::uint16_t before = std::exchange(told_index_, used_index_);
  if (before == used_index_ || !setup_.call) return;
  // Stored again, so that the guest sees it before its wishes are read.
  SharedIndex(used_->index).store(used_index_);
  const bool is_wanted = has_event_index_
                             ? has_passed(SharedIndex(available_heads_.back()).load(), before, used_index_)
                             : (SharedIndex(available_->flags).load() & RingHeader::wants_no_events) == 0;
  if (is_wanted) eventfd_write(setup_.call.get(), 1);
}

// With an event index, the guest kicks only once as it passes the place that was last asked for.
void Virtqueue::suppress_kicks() {
  if (!has_event_index_) SharedIndex(used_->flags).store(RingHeader::wants_no_events);
}

void Virtqueue::ask_for_kick() {
  has_event_index_ ? SharedIndex(*kick_index_).store(setup_.next) : SharedIndex(used_->flags).store(0);
}

}  // namespace slade::vhost
