#pragma once

#include "post-process/map_rewriter.h"
#include "post-process/repacker.h"
#include "post-process/segments/rebaser.h"
#include "post-process/segments/segmenter.h"
#include "post-process/straightener.h"
#include "post-process/surveyor.h"

namespace slade::post {

// The jobs of which a pool has one. They run on the first worker, in whose workspace they work.
struct SoleJobs {
  struct Parts {
    Job::Parts for_jobs;
    MapWalker::Parts maps;
    Repointer& repointer;
    BlockSpace& space;
    StorageStatus& storage;
    FingerprintCache& inline_cache;
    const MemoryBudget& memory;
  };

  SoleJobs(const Parts& parts, Workspace& workspace, const Options& options)
      : relocator(parts.for_jobs, workspace, parts.space, parts.storage, parts.inline_cache, parts.memory,
                  options.compression),
        surveyor(parts.for_jobs, parts.maps.totals, parts.memory),
        straightener(parts.for_jobs, parts.maps, relocator, parts.repointer, parts.memory),
        rewriter(parts.for_jobs, parts.maps, relocator, parts.repointer, parts.memory),
        searcher(parts.for_jobs, workspace, parts.space.devices(), parts.memory, options),
        segmenter(parts.for_jobs, searcher, parts.space, parts.storage),
        rebaser(parts.for_jobs, searcher, parts.space, parts.storage, parts.maps.totals),
        repacker(parts.for_jobs, workspace, parts.space, parts.storage) {}

  void add_figures(JobFigures& figures) const {
    figures.moved_blocks += relocator.moved_blocks();
    figures.relocated_blocks += relocator.moved_blocks();
    segmenter.add_figures(figures);
    rebaser.add_figures(figures);
    repacker.add_figures(figures);
  }

  Relocator relocator;
  Surveyor surveyor;
  Straightener straightener;
  MapRewriter rewriter;
  Searcher searcher;
  Segmenter segmenter;
  Rebaser rebaser;
  // It comes only after the others, which make holes and fill them.
  Repacker repacker;
};

}  // namespace slade::post
