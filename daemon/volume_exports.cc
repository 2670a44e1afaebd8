#include "daemon/volume_exports.h"

#include "core/volume/names.h"

namespace slade {
namespace {

class VolumeExport final : public nbd::Export {
 public:
  VolumeExport(std::unique_ptr<Catalog::Attachment> attachment, bool rotational)
      : attachment_(std::move(attachment)), volume_(attachment_->volume()), rotational_(rotational) {}

  void add_base(std::unique_ptr<Catalog::Attachment> snapshot) {
    std::unique_ptr<BlockMap> map = volume_.open_base(snapshot->volume());
    bases_.push_back({std::move(snapshot), std::move(map)});
  }

  [[nodiscard]] Reactor& reactor() const override { return volume_.reactor(); }
  [[nodiscard]] nbd::ExportInfo info() const override {
    return {
        .size_bytes = volume_.size_bytes(), .read_only = volume_.is_read_only(), .rotational = rotational_};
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

  Task<std::vector<Run>> runs(std::uint64_t offset, std::uint64_t length, std::size_t most,
                              std::optional<std::size_t> base) override {
    BlockMap* const base_map = base ? bases_[*base].map.get() : nullptr;
    const std::vector<Volume::Run> found = co_await volume_.runs(offset, length, most, base_map);
    std::vector<Run> converted;
    converted.reserve(found.size());
    for (const Volume::Run& run : found) converted.push_back({run.length, run.differs});
    co_return converted;
  }

 private:
  struct Base {
    std::unique_ptr<Catalog::Attachment> snapshot;
    std::unique_ptr<BlockMap> map;
  };

  std::unique_ptr<Catalog::Attachment> attachment_;
  std::vector<Base> bases_;
  Volume& volume_;
  bool rotational_;
};

}  // namespace

bool VolumeExports::is_rotational() const {
  return pool_.store().devices.medium() == format::Medium::hdd;
}

std::vector<std::string> VolumeExports::names() const {
  std::vector<std::string> found;
  for (const Catalog::Listing& listing : pool_.catalog().list()) {
    if (!is_provisional(listing.record.name)) found.push_back(listing.record.name);
  }
  return found;
}

nbd::ExportInfo VolumeExports::describe(const std::string& name) const {
  const std::shared_ptr<Volume> volume = pool_.catalog().find(name).volume;
  return {volume->size_bytes(), volume->is_read_only(), is_rotational()};
}

std::vector<std::string> VolumeExports::bases(const std::string& name) const {
  static_cast<void>(describe(name));
  return pool_.catalog().snapshots_beside(name);
}

std::unique_ptr<nbd::Export> VolumeExports::open(const std::string& name, const std::string& client,
                                                 const std::vector<std::string>& bases) {
  auto disk = std::make_unique<VolumeExport>(pool_.catalog().attach(name, client), is_rotational());
  for (const std::string& base : bases)
    disk->add_base(pool_.catalog().attach(snapshot_name(volume_part(name), base), client));
  return disk;
}

}  // namespace slade
