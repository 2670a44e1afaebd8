#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>

namespace slade {

// The space on the host's file systems. Tests substitute one that fills up. No call fails.
class DiskSpace {
 public:
  // The default is a file system without bounds, which is also what one that cannot be measured counts as.
  struct Figures {
    std::uint64_t capacity = UINT64_MAX / 2;
    std::uint64_t available = UINT64_MAX / 2;
  };

  virtual ~DiskSpace() = default;

  [[nodiscard]] virtual Figures under(const std::filesystem::path& path) const;
  // A number for the file system from which writing to `path` takes space. Nothing for a block device, or a
  // file that has all its space already.
  [[nodiscard]] virtual std::optional<std::uint64_t> source_of(const std::filesystem::path& path) const;
  // As allocated_bytes().
  [[nodiscard]] virtual std::uint64_t taken_by(const std::filesystem::path& path) const;
  // Makes a file take this much space, if it can. 0 removes it.
  virtual void set_aside(const std::filesystem::path& file, std::uint64_t bytes);
};

}  // namespace slade
