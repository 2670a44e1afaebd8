#include "core/read/block_reader.h"

#include <cstring>

#include "core/io/reactor.h"
#include "core/io/waiting.h"
#include "core/store/upkeep.h"

namespace slade {
namespace {

using Kind = Container::Location::Kind;

class BlockRead {
 public:
  BlockRead(Store& store, std::span<std::byte> into) : store_(store), into_(into) {}

  Task<> locate(std::span<const BlockId> ids);
  Task<> read();
  Task<ReadFaults> finish();

 private:
  // A block that is on a device.
  struct Wanted {
    std::size_t index = 0;
    BlockId id;
    Extent place;
    std::uint64_t checksum = 0;
    bool is_marked = false;
  };

  [[nodiscard]] std::span<std::byte> bytes(std::size_t index, std::size_t blocks = 1) const {
    return into_.subspan(index * block_bytes, blocks * block_bytes);
  }
  Task<> read_run(std::span<const Wanted> run);
  void note_damage(const Wanted& block, std::string cause, bool may_pass = false) {
    faults_.damaged.push_back({block.index, block.id, std::move(cause), block.is_marked, may_pass});
  }

  Store& store_;
  std::span<std::byte> into_;
  std::vector<Wanted> wanted_;
  std::vector<Lease> leases_;
  ReadFaults faults_;
};

Task<> BlockRead::locate(std::span<const BlockId> ids) {
  wanted_.reserve(ids.size());
  ContainerPtr named;
  ContainerPtr forwarded_to;
  for (std::size_t index = 0; index < ids.size(); ++index) {
    BlockId id = ids[index];
    if (id.is_hole()) {
      std::memset(bytes(index).data(), 0, block_bytes);
      continue;
    }
    if (!named || named->id() != id.container()) named = co_await store_.containers.fetch(id.container());
    Container::Location location = named->locate(id.slot(), bytes(index), leases_);
    if (location.kind == Kind::forward) {
      id = location.target;
      if (!forwarded_to || forwarded_to->id() != id.container()) {
        forwarded_to = co_await store_.containers.fetch(id.container());
      }
      location = forwarded_to->locate(id.slot(), bytes(index), leases_);
    }
    if (location.kind == Kind::on_device) {
      wanted_.push_back({index, id, location.place, location.checksum, location.is_marked_damaged});
    } else if (location.kind != Kind::copied) {
      faults_.freed.push_back(index);
    }
  }
}

Task<> BlockRead::read() {
  TaskGroup reads;
  for (std::span<const Wanted> rest = wanted_; !rest.empty();) {
    std::size_t length = 1;
    while (length < rest.size() && rest[length].index == rest[length - 1].index + 1 &&
           rest[length - 1].place.is_followed_by(rest[length].place)) {
      ++length;
    }
    if (length == wanted_.size()) co_return co_await read_run(rest);
    reads.spawn(read_run(rest.first(length)));
    rest = rest.subspan(length);
  }
  co_await reads.join();
}

// The blocks follow each other both on a device and in the result.
Task<> BlockRead::read_run(std::span<const Wanted> run) {
  Device& device = store_.devices.at(run.front().place.device);
  std::optional<std::string> failure;
  try {
    co_await device.read(run.front().place.first * block_bytes, bytes(run.front().index, run.size()));
  } catch (const Error& error) {
    failure = error.what();
  }
  if (failure && run.size() > 1) {
    // A bad sector must not take its neighbours with it.
    for (const Wanted& block : run) co_await read_run({&block, 1});
  } else if (failure) {
    note_damage(run.front(), *failure, true);
  } else {
    for (const Wanted& block : run) {
      if (format::checksum(bytes(block.index)) == block.checksum) continue;
      note_damage(block,
                  fmt::format("the block at byte {} of device {} is damaged: its checksum does not match",
                              block.place.first * block_bytes, device.path()));
    }
  }
}

Task<ReadFaults> BlockRead::finish() {
  leases_.clear();
  std::vector<BlockId> news;
  for (const ReadFaults::Damage& damage : faults_.damaged) {
    if (!damage.was_known) news.push_back(damage.id);
  }
  if (!news.empty()) co_await mark_damaged(store_, news);
  co_return std::move(faults_);
}

Task<> read_into(Store& store, std::span<const BlockId> ids, std::span<std::byte> into, ReadFaults& faults) {
  faults = co_await read_blocks(store, ids, into);
}

}  // namespace

Task<ReadFaults> read_blocks(Store& store, std::span<const BlockId> ids, std::span<std::byte> into) {
  BlockRead job(store, into);
  co_await job.locate(ids);
  co_await job.read();
  co_return co_await job.finish();
}

ReadFaults read_blocks_blocking(Store& store, Reactor& reactor, std::span<const BlockId> ids,
                                std::span<std::byte> into) {
  ReadFaults faults;
  reactor.run(read_into(store, ids, into, faults));
  return faults;
}

}  // namespace slade
