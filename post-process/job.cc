#include "post-process/job.h"

#include <algorithm>

#include "core/base/log.h"

namespace slade::post {
namespace {

constexpr std::size_t most_problems = 16;

}  // namespace

bool Round::has_lacked_room() const {
  return std::any_of(refused.begin(), refused.end(), [](const auto& queue) { return !queue.second.empty(); });
}

void Round::note_problem(ContainerId id, std::string_view verb, const Error& error) {
  passed_over.insert(id);
  if (problems.size() >= most_problems) return;
  problems.push_back(fmt::format("cannot {} container {}: {}", verb, raw(id), error.what()));
  log::warning("{}", problems.back());
}

bool JobChoice::step(Round& round) {
  const std::size_t first = order_ == Order::rotating ? steps_++ : 0;
  for (std::size_t i = 0; i < jobs_.size(); ++i) {
    if (jobs_[(first + i) % jobs_.size()]->step(round)) return true;
  }
  return false;
}

void JobChoice::add_figures(JobFigures& figures) const {
  for (const Job* job : jobs_) job->add_figures(figures);
}

}  // namespace slade::post
