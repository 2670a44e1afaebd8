#pragma once

#include "core/container/container.h"

namespace slade {

// One hold on a slot. It is dropped on destruction, unless it has been handed to the journal.
class Hold {
 public:
  Hold() = default;
  // Takes over a hold that the caller has on the slot.
  Hold(ContainerPtr container, Slot slot) : container_(std::move(container)), slot_(slot) {}
  Hold(Hold&&) noexcept = default;
  Hold& operator=(Hold&& other) noexcept {
    std::swap(container_, other.container_);
    std::swap(slot_, other.slot_);
    return *this;
  }
  ~Hold() {
    if (container_) container_->drop_hold(slot_);
  }

  // Empty if the container refuses.
  static Hold attempt(const ContainerPtr& container, Slot slot, DomainId domain) {
    return container->try_hold(slot, domain) ? Hold(container, slot) : Hold();
  }

  explicit operator bool() const { return container_ != nullptr; }
  [[nodiscard]] BlockId id() const { return container_ ? BlockId(container_->id(), slot_) : BlockId(); }
  [[nodiscard]] Hold another() const {
    container_->add_hold(slot_);
    return {container_, slot_};
  }
  BlockId hand_over() {
    const BlockId held = id();
    container_.reset();
    return held;
  }

 private:
  ContainerPtr container_;
  Slot slot_{};
};

}  // namespace slade
