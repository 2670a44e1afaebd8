#pragma once

#include <cstddef>
#include <cstdint>

// What the kernel allows this process. Each refusal names the limit, and how to raise it.
namespace slade {

inline constexpr std::size_t most_control_sessions = 64;

// Raises what it may, and makes threads' stacks independent of the limit on the first one's. Call it before
// any thread starts.
void adapt_to_limits();

// Throws if the limits on threads, address space, stack or the size of files are too low for such a daemon.
void require_limits(std::uint64_t memory_bytes, unsigned reactors);

// How the limit on open files is shared out, so that no user of them can leave another without.
class DescriptorBudget {
 public:
  // Throws if the limit is too low.
  DescriptorBudget(unsigned reactors, bool serves_metrics);

  [[nodiscard]] unsigned metadata_files() const;
  [[nodiscard]] std::size_t control_sessions() const;
  // What is left for NBD beside that many devices and listeners. Throws if it is too little.
  [[nodiscard]] std::size_t connections(std::size_t devices_and_listeners) const;
  // What is left beside that many connections.
  struct Rest {
    std::size_t for_devices = 0;  // that may still be added
    std::size_t for_vhost = 0;
  };
  [[nodiscard]] Rest rest(std::size_t devices_and_listeners, std::size_t connections) const;

 private:
  std::uint64_t limit_;
  std::uint64_t fixed_;
};

}  // namespace slade
