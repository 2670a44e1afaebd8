#include "daemon/background_work.h"

namespace slade {

BackgroundWork::BackgroundWork(Pool& pool, const post::Options& options)
    : pool_(pool),
      parts_(pool.background_parts()),
      job_parts_{parts_.metadata, parts_.containers, claims_, parts_.journal, pool.failure()},
      workspace_(parts_.reader),
      merger_(job_parts_, workspace_, parts_.healer, pool.devices(), parts_.memory, options.min_run),
      destager_(make_mover(format::Table::on_fast_tier, options.compression)),
      compressor_(make_mover(format::Table::uncompressed, options.compression)),
      compactor_(make_mover(format::Table::sparse, options.compression)),
      repacker_(job_parts_, workspace_, parts_.space, parts_.storage),
      // Merging goes first, so that no duplicate is compressed or reaches the capacity tier.
      worker_(gather_worker_parts(), {{&merger_, &moves_, &sweeper_}, repacker_}, options) {
  pool_.set_last_resort(&worker_);
}

BackgroundWork::~BackgroundWork() {
  pool_.set_last_resort(nullptr);
}

post::Mover BackgroundWork::make_mover(format::Table queue, format::Compression compression) {
  return {job_parts_, workspace_, parts_.space, parts_.storage, queue, compression};
}

post::Worker::Parts BackgroundWork::gather_worker_parts() const {
  return {.clock = parts_.clock,
          .requests = parts_.requests,
          .failure = pool_.failure(),
          .storage = parts_.storage,
          .totals = parts_.totals,
          .containers = parts_.containers,
          .journal = parts_.journal,
          .space = parts_.space,
          .settler = parts_.settler,
          .reaper = parts_.reaper,
          .read_copies = parts_.read_copies,
          .metadata = parts_.metadata,
          .sink = parts_.sink};
}

post::ScrubReport BackgroundWork::scrub(const post::ScrubOptions& options) {
  return post::scrub(
      {parts_.metadata, parts_.containers, parts_.reader, parts_.storage, pool_.catalog(), parts_.requests},
      pool_.stats().usage.stored * block_bytes, options);
}

}  // namespace slade
