#pragma once

#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "core/base/range_set.h"
#include "tools/sladectl/transfer/disk.h"
#include "tools/sladectl/transfer/tls_tunnel.h"

struct nbd_handle;

namespace slade::ctl {

bool is_nbd_uri(std::string_view text);

// An NBD export, through libnbd. Failures throw an Error that names it.
class NbdDisk final : public Source, public Sink {
 public:
  static std::unique_ptr<NbdDisk> at_uri(const std::string& uri);
  static std::unique_ptr<NbdDisk> on_socket(const std::string& path, const std::string& name);
  // The disk that an image holds, read-only, through a qemu-nbd of its own.
  static std::unique_ptr<NbdDisk> in_image(const std::string& path, const std::string& format);

  explicit NbdDisk(std::string label);
  ~NbdDisk() override;

  // It reads as zeros, so none need be written.
  void assume_blank() { is_blank_ = true; }
  [[nodiscard]] bool is_read_only() const;
  // Empty if it cannot be read.
  [[nodiscard]] std::vector<std::byte> first_block() const;

  [[nodiscard]] std::optional<std::uint64_t> size_bytes() const override;
  Piece read(std::span<std::byte> into) override;
  void write(std::uint64_t offset, std::span<const std::byte> data) override;
  void write_zeros(std::uint64_t offset, std::uint64_t length) override;
  void finish() override;

 private:
  void check(std::int64_t result, std::string_view verb) const;
  [[nodiscard]] std::size_t most_request_bytes() const;
  void survey();

  std::string label_;
  std::unique_ptr<TlsTunnel> tunnel_;
  nbd_handle* handle_;
  bool is_blank_ = false;
  std::uint64_t surveyed_ = 0;
  std::deque<RangeSet::Range> data_;  // in bytes; surveyed and not yet read
};

}  // namespace slade::ctl
