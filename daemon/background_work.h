#pragma once

#include "core/pool/pool.h"
#include "post-process/index_sweeper.h"
#include "post-process/merger.h"
#include "post-process/mover.h"
#include "post-process/scrub.h"
#include "post-process/worker.h"

namespace slade {

// Gives a pool its background jobs, and the worker that runs them, for as long as it lives. Make it, and end
// it, only while nothing writes.
class BackgroundWork {
 public:
  BackgroundWork(Pool& pool, const post::Options& options);
  ~BackgroundWork();

  [[nodiscard]] post::Worker& worker() { return worker_; }
  // While a claim on a container is held, no job works on it.
  [[nodiscard]] post::ContainerClaims& claims() { return claims_; }
  // Blocks.
  post::ScrubReport scrub(const post::ScrubOptions& options);

 private:
  post::Mover make_mover(format::Table queue, format::Compression compression);
  [[nodiscard]] post::Worker::Parts gather_worker_parts() const;

  Pool& pool_;
  const Pool::BackgroundParts parts_;
  post::ContainerClaims claims_;
  const post::Job::Parts job_parts_;
  post::Workspace workspace_;
  post::Merger merger_;
  post::Mover destager_;
  post::Mover compressor_;
  post::Mover compactor_;
  post::JobChoice moves_of_new_data_{post::JobChoice::Order::fixed, {&destager_, &compressor_}};
  post::JobChoice moves_{post::JobChoice::Order::rotating, {&moves_of_new_data_, &compactor_}};
  post::IndexSweeper sweeper_{job_parts_};
  post::Repacker repacker_;
  post::Worker worker_;
};

}  // namespace slade
