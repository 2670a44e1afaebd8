#include "tools/sladectl/replica/outgoing.h"

namespace slade::ctl {
namespace {

using ChangeKind = format::ChangeBatch::Run::Kind;

// What fills a table of 21 MiB.
constexpr std::size_t most_recent_blocks = 450'000;

}  // namespace

format::ChangeBatch RepeatFinder::shorten(const format::ChangeBatch& batch) {
  if (recent_.size() >= most_recent_blocks) {
    recent_.swap(earlier_);
    recent_.clear();
  }
  format::ChangeBatch shorter{.end = batch.end};
  auto fingerprint = batch.fingerprints.begin();
  for (const format::ChangeBatch::Run& run : batch.runs) {
    if (run.kind != ChangeKind::data) shorter.add(run);
    for (BlockNumber block = run.first; run.kind == ChangeKind::data && block < run.end();
         block = block + 1, ++fingerprint) {
      const auto earlier = earlier_.find(*fingerprint);
      const BlockNumber first =
          recent_.try_emplace(*fingerprint, earlier != earlier_.end() ? earlier->second : block)
              .first->second;
      if (first == block) shorter.fingerprints.push_back(*fingerprint);
      shorter.add({first == block ? ChangeKind::data : ChangeKind::repeat, block, 1,
                   first == block ? BlockNumber{} : first});
    }
  }
  return shorter;
}

Outgoing::Outgoing(const std::filesystem::path& pool, const std::string& snapshot,
                   const std::optional<std::string>& base)
    : daemon_(pool) {
  Json request{{"command", "send-begin"}, {"name", snapshot}};
  if (base) request["since"] = *base;
  shipment_ = format::decode_shipment(daemon_.ask(request).payload);
}

std::uint64_t Outgoing::start_at(BlockNumber first, const DaemonSession::OnNotice& on_notice) {
  listed_ = first;
  return daemon_.ask({{"command", "send-seek"}, {"block", raw(first)}}, {}, on_notice).result.at("blocks");
}

std::optional<format::ChangeBatch> Outgoing::next(bool has_fingerprints) {
  if (raw(listed_) == blocks_covering(shipment_.size_bytes)) return std::nullopt;
  format::ChangeBatch batch = format::decode_change_batch(
      daemon_.ask({{"command", "send-list"}, {"fingerprints", has_fingerprints}}).payload);
  listed_ = batch.end;
  return has_fingerprints ? repeats_.shorten(batch) : std::move(batch);
}

void Outgoing::begin_reading(std::span<const BlockNumber> blocks) {
  if (blocks.empty()) return;
  format::ChangeBatch list{.end = blocks.back() + 1};
  for (const BlockNumber block : blocks) list.add({ChangeKind::data, block, 1});
  daemon_.post({{"command", "send-read"}}, format::encode(list));
}

std::string Outgoing::end_reading() {
  return daemon_.posted() > 0 ? daemon_.collect().payload : std::string();
}

std::uint64_t count_blocks_in(const format::ChangeBatch& batch) {
  std::uint64_t count = 0;
  for (const format::ChangeBatch::Run& run : batch.runs)
    count += run.kind == ChangeKind::zeros ? 0 : run.count;
  return count;
}

}  // namespace slade::ctl
