#include "daemon/background_work.h"

namespace slade {

BackgroundWork::BackgroundWork(Pool& pool, const post::Options& options)
    : pool_(pool),
      compresses_(options.compression != format::Compression::none),
      parts_(pool.background_parts()),
      job_parts_{parts_.metadata, parts_.containers, claims_,     index_claims_,
                 parts_.journal,  pool.failure(),    parts_.clock},
      purger_({parts_.metadata, parts_.totals, parts_.journal, pool.failure(), parts_.sink, parts_.storage,
               parts_.clock, parts_.memory}),
      crew_({job_parts_, purger_, parts_.reader, parts_.healer, parts_.space, parts_.storage, parts_.memory},
            options),
      sole_jobs_({job_parts_,
                  {parts_.metadata, parts_.totals, pool.catalog()},
                  parts_.repointer,
                  parts_.space,
                  parts_.storage,
                  parts_.inline_cache,
                  parts_.memory},
                 crew_.first_workspace(), options),
      tidier_(parts_.metadata, parts_.totals),
      optimizer_({crew_, sole_jobs_, purger_, tidier_, parts_.totals, parts_.containers, parts_.storage,
                  parts_.journal, parts_.space, parts_.settler, parts_.reaper, parts_.recounter,
                  parts_.read_copies, parts_.sink, parts_.metadata},
                 options.compression),
      scheduler_({crew_, sole_jobs_, purger_, tidier_, parts_.clock, pool.failure(), parts_.storage,
                  parts_.totals, pool.catalog(), parts_.load, parts_.pace, parts_.scattered, parts_.journal,
                  parts_.space, parts_.settler, parts_.read_copies},
                 options),
      device_remover_(pool, crew_, job_parts_),
      replication_parts_{pool.catalog(),
                         parts_.metadata,
                         parts_.containers,
                         parts_.damage,
                         parts_.reader,
                         parts_.healer,
                         parts_.journal,
                         pool.failure(),
                         parts_.clock,
                         parts_.load,
                         *pool.reactors().front(),
                         pool.directory().id(),
                         [this](std::uint64_t most_blocks, const replication::OnStep& on_step) {
                           if (parts_.totals.usage().pending <= most_blocks) optimizer_.merge(on_step);
                         }} {
  pool_.set_last_resort(&optimizer_);
}

BackgroundWork::~BackgroundWork() {
  pool_.set_last_resort(nullptr);
}

void BackgroundWork::interrupt() {
  crew_.interrupt();
  purger_.cancel();
  tidier_.cancel();
  parts_.sink.end_checkpoints();
}

post::ScrubReport BackgroundWork::scrub(const post::ScrubOptions& options) {
  post::ScrubReport report = post::scrub(
      {parts_.metadata, parts_.containers, parts_.reader, parts_.storage, pool_.catalog(), parts_.requests},
      pool_.stats().usage.stored * block_bytes, options);
  try {
    pool_.failure().require_writable();
    parts_.journal.begin()->note_scrub(parts_.clock.seconds_since_1970());
    parts_.journal.commit_blocking();
  } catch (const Error&) {
    // A pool that is read-only can be scrubbed all the same.
  }
  return report;
}

}  // namespace slade
