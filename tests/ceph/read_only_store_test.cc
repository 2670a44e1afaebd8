#include "ceph/ceph_store.h"
#include "core/format/label.h"
#include "core/io/reactor.h"
#include "tests/ceph/fixture.h"

namespace slade::test {
namespace {

TEST_F(Ceph, AReadOnlyStoreReadsBesideTheOwnerAndChangesNothing) {
  Daemon owner(settings({"post.schedule=manual"}));
  Client(owner.volume("vm")).write(0, blocks(1, 10), 1);
  const ceph::Location location{cluster->path("ceph.conf"), pool, name_space};
  const auto state = [&] {
    return rados({"get", "slade.claim", "-"}) + rados({"lock", "info", "slade.owner", "slade"}) +
           rados({"get", "slade.head", "-"}) + rados({"get", "slade.log.0", "-"}) +
           rados({"get", "slade.data.1", "-"}) + read_file(owner.pool() + "/ceph");
  };
  owner.process().signal(SIGSTOP);
  const std::string before = state();

  const std::shared_ptr<RemoteStore> store = ceph::open_store_read_only(location, owner.pool());
  std::uint64_t end = 0;
  store->replay(0, [&](std::string_view /*batch*/, std::uint64_t position) { end = position; });
  EXPECT_EQ(end, rados({"get", "slade.log.0", "-"}).size());
  EXPECT_GT(store->append("a commit"), end);
  store->checkpoint();

  Reactor reactor;
  const std::unique_ptr<Device> device = store->open_device();
  const std::uint64_t offset = format::label_blocks * block_bytes;
  std::string data(10 * block_bytes, '\0');
  iovec piece{data.data(), data.size()};
  reactor.run(device->read(offset, {&piece, 1}));
  EXPECT_SAME_BYTES(data, blocks(1, 10));
  piece = {data.data(), block_bytes};
  EXPECT_EQ(errno_of([&] { reactor.run(device->write(offset + block_bytes, {&piece, 1})); }), EROFS);
  device->discard(offset, 4 * mib);
  EXPECT_SAME_BYTES(state(), before);

  owner.process().signal(SIGCONT);
  Client(owner.uri("vm")).write(0, blocks(20, 10), 1);
  owner.ctl({"optimize"});
  EXPECT_MENTIONS(failure_of([&] { ceph::open_store_read_only(location, owner.pool())->replay(0, {}); }),
                  "older than the pool's log");
  owner.stop();
  Daemon heir(Daemon::NotStarted{});
  take_over(heir);
  EXPECT_MENTIONS(failure_of([&] { ceph::open_store_read_only(location, owner.pool()); }), heir.pool());
}

TEST_F(Ceph, ReadOnlyServesACrashedPool) {
  Daemon daemon(settings({}));
  Client(daemon.volume("vm")).write(0, blocks(1, 300), 1);
  daemon.crash();
  const std::string claim = rados({"get", "slade.claim", "-"});
  daemon.start({"--read-only"});
  EXPECT_SAME_BYTES(Client(daemon.uri("vm")).read(0, 300 * block_bytes), blocks(1, 300));
  EXPECT_SAME_BYTES(rados({"get", "slade.claim", "-"}), claim);
}

}  // namespace
}  // namespace slade::test
