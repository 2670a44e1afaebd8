#include "core/store/logged_blocks.h"

#include <cstring>
#include <set>

#include "core/io/buffer_pool.h"
#include "core/io/reactor.h"
#include "core/store/extents.h"

namespace slade {

void finish_logged_commits(Metadata& metadata, const DeviceSet& devices, Reactor& reactor) {
  metadata.recover([&](const std::vector<format::LoggedBlock>& blocks) {
    if (blocks.empty()) return;
    const Buffer contents = Buffer::from_heap(blocks.size());
    std::vector<Extent> places;
    std::set<std::uint32_t> written;
    for (std::size_t i = 0; i < blocks.size(); ++i) {
      std::memcpy(contents.block(i).data(), blocks[i].contents.data(), block_bytes);
      append_joined(places, blocks[i].place);
      written.insert(blocks[i].place.device);
    }
    reactor.run(write_extents(devices, places, contents.bytes()));
    for (const std::uint32_t place : written) devices.at(place).sync();
  });
}

}  // namespace slade
