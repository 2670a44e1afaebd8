#include "tools/sladectl/replica/replicate.h"

#include <deque>
#include <iostream>

#include "core/base/text.h"
#include "core/volume/names.h"
#include "tools/sladectl/progress.h"
#include "tools/sladectl/replica/outgoing.h"
#include "tools/sladectl/replica/packing.h"

namespace slade::ctl {
namespace {

// Offers that are on their way, so that a slow link's round trips cost nothing.
constexpr std::size_t offers_ahead = 16;
// The target is asked about this many snapshots before the one to send, and as many again that are pinned.
constexpr std::size_t most_candidates = 16;

bool is_among(const Json& list, const Json& value) {
  return std::find(list.begin(), list.end(), value) != list.end();
}

class Replication {
 public:
  Replication(const PoolCommands& commands, std::string volume, const PeerOptions& options)
      : commands_(commands),
        volume_(std::move(volume)),
        history_(ask_history()),
        peer_(commands.pool, options) {}

  void copy_named(const std::string& name) {
    const std::optional<std::size_t> place = find("name", name);
    if (!place) throw Error(ENOENT, "there is no snapshot named \"{}\"", name);
    copy(*place, ask_for_plan(*place));
  }

  // Whether the source could not read what an earlier attempt had begun to send. The session is then over.
  [[nodiscard]] bool is_stuck() const { return is_finishing_ && is_reading_; }

  void copy_present(bool finishes_interrupted) {
    // A replica's contents are a snapshot already, which the pool that it came from knows too.
    if (!history_.at("replica_of").is_null()) return copy_named(history_.at("replica_of"));
    if (finishes_interrupted) finish_interrupted();
    const std::string name =
        ask_daemon(commands_.pool, {{"command", "replication-snapshot"}, {"name", volume_}}).at("name");
    has_begun_ = false;
    try {
      history_ = ask_history();
      copy_named(name);
    } catch (const Error&) {
      if (!has_begun_) forget(name);
      throw;
    }
  }

  void report() const {
    const Json result{{"snapshot", snapshot_},
                      {"sent_bytes", peer_.crossed_bytes()},
                      {"since", base_ ? Json(*base_) : Json()},
                      {"changed_bytes", changed_blocks_ * block_bytes},
                      {"new_bytes", new_blocks_ * block_bytes},
                      {"resumed", was_resumed_}};
    const std::string destination = printable(peer_.destination().label);
    if (is_target_damaged_)
      std::cerr << fmt::format("sladectl: warning: {} has damaged blocks or lacks a device; see its status\n",
                               destination);
    if (commands_.json) {
      std::cout << result.dump(2) << '\n';
    } else if (!has_begun_) {
      std::cout << fmt::format("{} already has {}.\n", destination, snapshot_);
    } else {
      std::cout << fmt::format("Replicated {} to {}{}. Of {} of {}, it lacked {}; {} crossed.\n", snapshot_,
                               destination, was_resumed_ ? ", after an interruption" : "",
                               format_size(changed_blocks_ * block_bytes),
                               base_ ? "changes since " + *base_ : "data",
                               format_size(new_blocks_ * block_bytes), format_size(peer_.crossed_bytes()));
    }
  }

 private:
  [[nodiscard]] Json ask_history() const {
    return ask_daemon(commands_.pool, {{"command", "replication-history"}, {"name", volume_}});
  }
  [[nodiscard]] const Json& snapshots() const { return history_.at("snapshots"); }

  [[nodiscard]] std::optional<std::size_t> find(const char* key, const Json& value) const {
    for (std::size_t place = 0; place < snapshots().size(); ++place) {
      if (snapshots()[place].at(key) == value) return place;
    }
    return std::nullopt;
  }

  // The newest snapshot before `end` that has one of these identities.
  [[nodiscard]] std::optional<std::size_t> find_newest(const Json& identities, std::size_t end) const {
    while (end-- > 0) {
      if (is_among(identities, snapshots()[end].at("identity"))) return end;
    }
    return std::nullopt;
  }

  void forget(const std::string& snapshot) const {
    try {
      ask_daemon(commands_.pool, {{"command", "volume-delete"}, {"name", snapshot}});
    } catch (const Error&) {
      // A later replication prunes it.
    }
  }

  Json ask_for_plan(std::optional<std::size_t> last) {
    Json candidates = Json::array();
    if (!history_.at("origin").is_null()) candidates.push_back(history_.at("origin").at("identity"));
    for (std::size_t place = last ? *last + 1 : 0; place-- > 0;) {
      const Json& each = snapshots()[place];
      if (candidates.size() < (each.at("pinned") == true ? 2 : 1) * most_candidates)
        candidates.push_back(each.at("identity"));
    }
    return peer_.ask({{"command", "plan"},
                      {"name", volume_},
                      {"domain", history_.at("domain")},
                      {"candidates", candidates}});
  }

  void finish_interrupted() {
    const Json plan = ask_for_plan(std::nullopt);
    const std::optional<std::size_t> place = find("identity", plan.at("partial"));
    is_finishing_ = true;
    if (place && find_newest(plan.at("heads"), snapshots().size()) < place) copy(*place, ask_for_plan(place));
    is_finishing_ = false;
  }

  // What the replica is at, if that is known here. Otherwise the target decides whether another will do.
  [[nodiscard]] std::optional<std::string> choose_base(std::size_t place, const Json& plan) const {
    for (const char* list : {"heads", "known"}) {
      if (const std::optional<std::size_t> found = find_newest(plan.at(list), place))
        return snapshots()[*found].at("name");
    }
    const Json& origin = history_.at("origin");
    if (!origin.is_null() && is_among(plan.at("known"), origin.at("identity")) &&
        find("name", origin.at("name")) < place)
      return origin.at("name");
    return std::nullopt;
  }

  void pin(const std::string& snapshot, bool has_arrived) const {
    ask_daemon(commands_.pool, {{"command", "replication-pin"},
                                {"name", snapshot},
                                {"pool_id", peer_.pool_id()},
                                {"destination", peer_.destination().label},
                                {"arrived", has_arrived}});
  }

  void copy(std::size_t place, const Json& plan) {
    snapshot_ = snapshots()[place].at("name");
    is_target_damaged_ = plan.at("is_damaged") == true;
    const std::optional<std::size_t> head = find_newest(plan.at("heads"), snapshots().size());
    if (is_among(plan.at("own"), snapshots()[place].at("identity"))) {
      if (head == place) pin(snapshot_, true);
      if (head >= place) return;
      throw Error(
          EEXIST,
          "{} has {}, but its volume has other contents now; \"volume rollback {}\" there gives it those",
          peer_.destination().label, snapshot_, snapshot_);
    }
    if (head > place) {
      throw Error(EEXIST, "{} already has {}, which is newer than {}; a replica only moves forwards",
                  peer_.destination().label, snapshots()[*head].at("name").get<std::string>(), snapshot_);
    }
    const std::optional<std::string> base = choose_base(place, plan);
    if (!std::exchange(has_copied_, true)) base_ = base;
    Outgoing outgoing(commands_.pool, snapshot_, base);
    peer_.request({{"command", "begin"}, {"force", commands_.force}});
    peer_.send(FrameType::shipment, format::encode(outgoing.shipment()));
    const BlockNumber first{peer_.receive_answer().at("block").get<std::uint64_t>()};
    has_begun_ = true;
    was_resumed_ = was_resumed_ || first != BlockNumber{};
    // An earlier run may have died before it could note that its snapshot had arrived.
    if (head) pin(snapshots()[*head].at("name"), true);
    pin(snapshot_, false);
    const std::uint64_t blocks = outgoing.start_at(first, peer_.heartbeat());
    peer_.ask({{"command", "expect"}, {"blocks", blocks}});
    send_changes(outgoing, blocks);
    report_moved_snapshots(peer_.ask({{"command", "finish"}}));
    pin(snapshot_, true);
  }

  void send_changes(Outgoing& outgoing, std::uint64_t total_blocks) {
    Progress progress("Replicating");
    std::deque<format::ChangeBatch> offered;
    std::optional<std::string> read;  // the blocks of the batch before those
    std::uint64_t done_blocks = 0;
    do {
      while (offered.size() < offers_ahead) {
        std::optional<format::ChangeBatch> batch = outgoing.next(true);
        if (!batch) break;
        peer_.send(FrameType::changes, format::encode(*batch));
        offered.push_back(std::move(*batch));
      }
      if (!offered.empty()) outgoing.begin_reading(await_wishes(offered.front()));
      if (read) {
        const StreamPacker::Piece piece = packer_.pack(*read);
        peer_.send(piece.type, piece.bytes);
      }
      if (offered.empty()) break;
      is_reading_ = true;
      read = outgoing.end_reading();
      is_reading_ = false;
      done_blocks += count_blocks_in(offered.front());
      offered.pop_front();
      progress.show(done_blocks * block_bytes, total_blocks * block_bytes);
    } while (read);
    changed_blocks_ += done_blocks;
  }

  std::vector<BlockNumber> await_wishes(const format::ChangeBatch& batch) {
    const std::vector<BlockNumber> blocks = batch.data_blocks();
    const std::vector<bool> is_wanted =
        format::decode_choice(peer_.receive(FrameType::wanted), blocks.size());
    std::vector<BlockNumber> wanted;
    for (std::size_t i = 0; i < blocks.size(); ++i) {
      if (is_wanted[i]) wanted.push_back(blocks[i]);
    }
    new_blocks_ += wanted.size();
    return wanted;
  }

  const PoolCommands& commands_;
  const std::string volume_;
  Json history_;
  Peer peer_;
  StreamPacker packer_{peer_.destination().is_local() ? StreamPacker::Effort::least
                                                      : StreamPacker::Effort::usual};

  std::string snapshot_;
  std::optional<std::string> base_;
  bool has_begun_ = false;
  bool has_copied_ = false;
  bool is_finishing_ = false;
  bool is_reading_ = false;
  bool is_target_damaged_ = false;
  bool was_resumed_ = false;
  std::uint64_t changed_blocks_ = 0;
  std::uint64_t new_blocks_ = 0;
};

}  // namespace

void replicate(const PoolCommands& commands, const std::string& name, const PeerOptions& options) {
  const std::string volume(volume_part(name));
  check_name("volume", volume);
  std::optional<Replication> replication(std::in_place, commands, volume, options);
  try {
    name == volume ? replication->copy_present(true) : replication->copy_named(name);
  } catch (const Error& error) {
    if (error.code() != EIO || !replication->is_stuck()) throw;
    std::cerr << fmt::format("sladectl: warning: {}; going on with a new snapshot\n",
                             printable(error.what()));
    replication.emplace(commands, volume, options).copy_present(false);
  }
  replication->report();
}

}  // namespace slade::ctl
