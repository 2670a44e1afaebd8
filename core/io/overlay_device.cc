#include "core/io/overlay_device.h"

#include <unistd.h>

#include <cstring>
#include <filesystem>
#include <map>

#include "core/base/error.h"
#include "core/base/mutex.h"
#include "core/base/text.h"
#include "core/base/units.h"

namespace slade {
namespace {

class OverlayDevice final : public Device {
 public:
  OverlayDevice(std::string path, std::shared_ptr<Device> base)
      : path_(std::move(path)), base_(std::move(base)) {}

  [[nodiscard]] const std::string& path() const override { return path_; }
  [[nodiscard]] std::uint64_t size_bytes() const override { return size_bytes_; }
  [[nodiscard]] std::uint64_t most_bytes() const override { return base_ ? base_->most_bytes() : UINT64_MAX; }

  void extend(std::uint64_t bytes) override {
    if (bytes <= size_bytes_) return;
    if (bytes > most_bytes()) {
      throw Error(EINVAL, "device {} can hold {}, less than the {} asked for", path_,
                  format_size(most_bytes()), format_size(bytes));
    }
    size_bytes_ = bytes;
  }

  void discard(std::uint64_t /*offset*/, std::uint64_t /*length*/) override {}

 private:
  void sync_once() override {}

  // Either one block from memory, or what the base has up to the next such block.
  Task<int> read_some(std::uint64_t offset, std::span<const iovec> into) override {
    std::uint64_t end = base_bytes_;
    {
      const Lock lock(mutex_);
      const auto next = blocks_.lower_bound(offset);
      if (next != blocks_.end()) end = std::min(end, next->first);
      if (offset >= end) {
        const bool is_written = next != blocks_.end() && next->first == offset;
        is_written ? std::memcpy(into.front().iov_base, next->second.data(), block_bytes)
                   : std::memset(into.front().iov_base, 0, block_bytes);
        co_return static_cast<int>(block_bytes);
      }
    }
    std::vector<iovec> pieces;
    std::uint64_t length = 0;
    for (const iovec& piece : into) {
      const std::uint64_t part = std::min<std::uint64_t>(piece.iov_len, end - offset - length);
      append_piece(pieces, {static_cast<std::byte*>(piece.iov_base), part});
      length += part;
    }
    co_await base_->read(offset, std::span(pieces));
    co_return static_cast<int>(length);
  }

  Task<int> write_some(std::uint64_t offset, std::span<const iovec> from) override {
    const Lock lock(mutex_);
    std::memcpy(blocks_[offset].data(), from.front().iov_base, block_bytes);
    co_return static_cast<int>(block_bytes);
  }

  const std::string path_;
  const std::shared_ptr<Device> base_;
  const std::uint64_t base_bytes_ = base_ ? base_->size_bytes() / block_bytes * block_bytes : 0;
  std::atomic<std::uint64_t> size_bytes_ = base_ ? base_->size_bytes() : 0;
  Mutex mutex_;
  std::map<std::uint64_t, std::array<std::byte, block_bytes>> blocks_ ABSL_GUARDED_BY(mutex_);  // by offset
};

class PatchedDevice final : public Device {
 public:
  PatchedDevice(std::shared_ptr<Device> base, std::map<std::uint64_t, std::string> blocks)
      : base_(std::move(base)), blocks_(std::move(blocks)) {}

  [[nodiscard]] const std::string& path() const override { return base_->path(); }
  [[nodiscard]] std::uint64_t size_bytes() const override { return base_->size_bytes(); }
  [[nodiscard]] std::uint64_t most_bytes() const override { return base_->most_bytes(); }
  void extend(std::uint64_t bytes) override { base_->extend(bytes); }
  void preallocate(std::uint64_t bytes) override { base_->preallocate(bytes); }
  void discard(std::uint64_t offset, std::uint64_t length) override { base_->discard(offset, length); }
  void release() override { base_->release(); }

 private:
  void sync_once() override { base_->sync(); }

  Task<int> read_some(std::uint64_t offset, std::span<const iovec> into) override {
    std::span<std::byte> bytes(static_cast<std::byte*>(into.front().iov_base), into.front().iov_len);
    {
      const Lock lock(mutex_);
      const auto next = blocks_.lower_bound(offset / block_bytes);
      const std::uint64_t distance = next == blocks_.end() ? UINT64_MAX : next->first * block_bytes - offset;
      if (distance == 0) {
        std::memcpy(bytes.data(), next->second.data(), block_bytes);
        co_return static_cast<int>(block_bytes);
      }
      bytes = bytes.first(std::min<std::uint64_t>(bytes.size(), distance));
    }
    co_await base_->read(offset, bytes);
    co_return static_cast<int>(bytes.size());
  }

  Task<int> write_some(std::uint64_t offset, std::span<const iovec> from) override {
    iovec piece = from.front();
    const std::uint64_t length = piece.iov_len;
    co_await base_->write(offset, std::span(&piece, 1));
    const Lock lock(mutex_);
    blocks_.erase(blocks_.lower_bound(offset / block_bytes),
                  blocks_.lower_bound((offset + length) / block_bytes));
    co_return static_cast<int>(length);
  }

  const std::shared_ptr<Device> base_;
  Mutex mutex_;
  std::map<std::uint64_t, std::string> blocks_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

std::unique_ptr<Device> lay_blocks_over(std::shared_ptr<Device> base,
                                        std::map<std::uint64_t, std::string> blocks) {
  return std::make_unique<PatchedDevice>(std::move(base), std::move(blocks));
}

std::unique_ptr<Device> lay_overlay(std::shared_ptr<Device> base) {
  std::string path = base->path();
  return std::make_unique<OverlayDevice>(std::move(path), std::move(base));
}

std::unique_ptr<Device> OverlayOpener::open(const std::string& path, IfMissing if_missing) {
  if (if_missing == IfMissing::fail || ::access(path.c_str(), F_OK) == 0)
    return lay_overlay(DeviceOpener::open(path, IfMissing::fail));
  return std::make_unique<OverlayDevice>(path, nullptr);
}

}  // namespace slade
