#include "daemon/background_work.h"

namespace slade {

BackgroundWork::BackgroundWork(Pool& pool, const post::Options& options)
    : pool_(pool),
      job_parts_{pool.storage_.metadata(), pool.containers_, claims_, pool.journal_, pool.failure_},
      workspace_(pool.reader_),
      merger_(job_parts_, workspace_, pool.healer_, pool.devices(), pool.memory_, options.min_run),
      destager_(make_mover(format::Table::on_fast_tier, options.compression)),
      compressor_(make_mover(format::Table::uncompressed, options.compression)),
      compactor_(make_mover(format::Table::sparse, options.compression)),
      repacker_(job_parts_, workspace_, pool.space_, pool.storage_.status()),
      // Merging goes first, so that no duplicate is compressed or reaches the capacity tier.
      worker_(gather_worker_parts(), {{&merger_, &moves_, &sweeper_}, repacker_}, options) {
  pool_.reclaimer_.set_last_resort(&worker_);
}

BackgroundWork::~BackgroundWork() {
  pool_.reclaimer_.set_last_resort(nullptr);
}

post::Mover BackgroundWork::make_mover(format::Table queue, format::Compression compression) {
  return {job_parts_, workspace_, pool_.space_, pool_.storage_.status(), queue, compression};
}

post::Worker::Parts BackgroundWork::gather_worker_parts() const {
  return {.clock = *pool_.clock_,
          .requests = pool_.requests_,
          .failure = pool_.failure_,
          .storage = pool_.storage_.status(),
          .totals = pool_.totals_,
          .containers = pool_.containers_,
          .journal = pool_.journal_,
          .space = pool_.space_,
          .settler = pool_.settler_,
          .reaper = pool_.reaper_,
          .read_copies = pool_.read_copies_,
          .metadata = pool_.storage_.metadata(),
          .sink = pool_.storage_.sink()};
}

post::ScrubReport BackgroundWork::scrub(const post::ScrubOptions& options) {
  return post::scrub({pool_.storage_.metadata(), pool_.containers_, pool_.reader_, pool_.storage_.status(),
                      pool_.catalog_, pool_.requests_},
                     pool_.stats().usage.stored * block_bytes, options);
}

}  // namespace slade
