#include "tools/sladectl/replica/heal.h"

#include "core/format/shipment.h"
#include "tools/sladectl/progress.h"
#include "tools/sladectl/replica/packing.h"

namespace slade::ctl {
namespace {

std::string fetch_blocks(Peer& peer, StreamUnpacker& unpacker, const Json& domain,
                         std::string_view fingerprints) {
  constexpr std::size_t most_bytes = format::ChangeBatch::most_blocks * sizeof(Fingerprint);
  std::string blocks;
  for (std::size_t first = 0; first < fingerprints.size(); first += most_bytes) {
    peer.request({{"command", "fetch"}, {"domain", domain}});
    peer.send(FrameType::wanted, fingerprints.substr(first, most_bytes));
    blocks += unpacker.unpack(peer.receive());
  }
  return blocks;
}

}  // namespace

void require_donor(Peer& peer) {
  peer.ask({{"command", "may-fetch"}});
}

std::uint64_t heal_from(const std::filesystem::path& pool, Peer& peer) {
  const auto marked = ask_daemon(pool, {{"command", "stats"}, {"volumes", false}})
                          .at("pool")
                          .at("damaged_blocks")
                          .get<std::uint64_t>();
  Progress progress("Healing");
  StreamUnpacker unpacker;
  std::uint64_t healed = 0;
  for (const bool takes_deltas : {false, true}) {
    // A connection for each request, since the peer may take longer than the daemon waits.
    for (Json container = 0;;) {
      const DaemonSession::Reply damaged =
          DaemonSession(pool).ask({{"command", "heal-list"}, {"after", container}, {"deltas", takes_deltas}});
      if (!damaged.result.contains("container")) break;
      container = damaged.result.at("container");
      const std::string blocks = fetch_blocks(peer, unpacker, damaged.result.at("domain"), damaged.payload);
      if (blocks.empty()) continue;
      healed += DaemonSession(pool)
                    .ask({{"command", "heal-container"}, {"container", container}}, blocks)
                    .result.at("healed_blocks")
                    .get<std::uint64_t>();
      progress.show(healed * block_bytes, marked * block_bytes);
    }
  }
  return healed;
}

}  // namespace slade::ctl
