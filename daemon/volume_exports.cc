#include "daemon/volume_exports.h"

namespace slade {
namespace {

class VolumeExport final : public nbd::Export {
 public:
  VolumeExport(std::unique_ptr<Catalog::Attachment> attachment, bool rotational)
      : attachment_(std::move(attachment)), volume_(attachment_->volume()), rotational_(rotational) {}

  [[nodiscard]] Reactor& reactor() const override { return volume_.reactor(); }
  [[nodiscard]] nbd::ExportInfo info() const override {
    return {.size_bytes = volume_.size_bytes(), .rotational = rotational_};
  }
  [[nodiscard]] bool has_had_company() const override { return attachment_->has_had_company(); }

  Task<bool> read(std::uint64_t offset, std::uint64_t length, const Buffer& blocks) override {
    return volume_.read(offset, length, blocks.bytes());
  }
  Task<> write(std::uint64_t offset, std::uint64_t length, Buffer blocks) override {
    return volume_.write(offset, length, std::move(blocks));
  }
  Task<> write_zeroes(std::uint64_t offset, std::uint64_t length) override {
    return volume_.clear(offset, length, Volume::Clearing::zero);
  }
  Task<> trim(std::uint64_t offset, std::uint64_t length) override {
    return volume_.clear(offset, length, Volume::Clearing::trim);
  }
  Task<> cache(std::uint64_t offset, std::uint64_t length) override {
    return volume_.prepare_to_read(offset, length);
  }
  Task<> flush() override { return volume_.flush(); }

  Task<std::vector<Run>> runs(std::uint64_t offset, std::uint64_t length, std::size_t most) override {
    const std::vector<Volume::Run> found = co_await volume_.runs(offset, length, most);
    std::vector<Run> converted;
    converted.reserve(found.size());
    for (const Volume::Run& run : found) converted.push_back({run.length, run.is_hole});
    co_return converted;
  }

 private:
  std::unique_ptr<Catalog::Attachment> attachment_;
  Volume& volume_;
  bool rotational_;
};

}  // namespace

bool VolumeExports::is_rotational() const {
  return pool_.store().devices.medium() == format::Medium::hdd;
}

std::vector<std::string> VolumeExports::names() const {
  std::vector<std::string> found;
  for (const Catalog::Listing& listing : pool_.catalog().list()) found.push_back(listing.record.name);
  return found;
}

nbd::ExportInfo VolumeExports::describe(const std::string& name) const {
  return {.size_bytes = pool_.catalog().find(name).record.size_bytes, .rotational = is_rotational()};
}

std::unique_ptr<nbd::Export> VolumeExports::open(const std::string& name, const std::string& client) {
  return std::make_unique<VolumeExport>(pool_.catalog().attach(name, client), is_rotational());
}

}  // namespace slade
