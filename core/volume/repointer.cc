#include "core/volume/repointer.h"

#include <algorithm>

namespace slade {
namespace {

// Guests' flushes wait behind a batch's commit, so it is kept short.
constexpr std::size_t most_repointed_cells = 16 * kib;

}  // namespace

void Repointer::add(const std::shared_ptr<Volume>& volume, BlockNumber block, BlockId named) {
  Resolver resolver(parts_.containers);
  const Resolver::Resolved target = resolver.resolve_blocking(named);
  if (target.id == named || !target.container) return;
  Hold from = Hold::attempt(parts_.containers.load(named.container()), named.slot(), volume->domain());
  Hold to = Hold::attempt(target.container, target.id.slot(), volume->domain());
  if (!from || !to) return;

  if (batch_.empty() || batch_.back().volume != volume) batch_.push_back({volume, {}});
  batch_.back().list.push_back({block, std::move(from), std::move(to)});
  held_.insert({named.container(), target.id.container()});
  if (++cell_count_ >= std::min(most_repointed_cells, parts_.memory.journal_entries() / 4) ||
      held_.size() >= parts_.memory.containers_per_commit() / 4)
    commit();
}

void Repointer::commit() {
  parts_.failure.require_writable();
  if (batch_.empty()) return;
  RepointedCells shared;
  std::exception_ptr failure;
  for (Cells& cells : batch_) {
    try {
      cells.volume->reactor().run(cells.volume->repoint(cells.list, shared));
    } catch (const Error&) {
      failure = std::current_exception();
    }
  }
  parts_.journal.commit_blocking();
  if (!shared.empty()) {
    for (const std::unique_ptr<ReactorContext>& context : parts_.contexts)
      context->reactor().run(context->catch_up(shared));
    parts_.journal.commit_blocking();
  }
  batch_.clear();
  held_.clear();
  cell_count_ = 0;
  // That one releases the forwards which nothing needs now.
  parts_.journal.begin();
  parts_.journal.request_commit();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace slade
