#include "post-process/job.h"

#include <algorithm>

#include "core/base/log.h"

namespace slade::post {
namespace {

constexpr std::size_t most_problems = 16;
constexpr std::size_t most_refusals = 16;

}  // namespace

bool Round::has_lacked_room() const {
  return std::any_of(refused.begin(), refused.end(), [](const auto& queue) { return !queue.second.empty(); });
}

bool Round::has_given_up(format::Table queue) const {
  const auto found = refused.find(queue);
  return found != refused.end() && found->second.size() >= most_refusals;
}

void Round::note_problem(ContainerId id, std::string_view verb, const Error& error) {
  passed_over.insert(id);
  if (problems.size() >= most_problems) return;
  problems.push_back(fmt::format("cannot {} container {}: {}", verb, raw(id), error.what()));
  log::warning("{}", problems.back());
}

bool Job::Parts::is_too_hot(ContainerId id, const Round& round) const {
  const ContainerPtr container = round.scope.leaves_hot_data ? containers.find(id) : nullptr;
  return container && container->is_hot(clock.now());
}

bool Job::Parts::is_in_use(ContainerId id, const Round& round) const {
  const std::chrono::seconds time = round.scope.leaves_read_data_for;
  const ContainerPtr container = time.count() > 0 ? containers.find(id) : nullptr;
  if (!container) return is_too_hot(id, round);
  const Clock::Time now = clock.now();
  return container->is_hot(now) ||
         (container->last_read() != Clock::Time() && now - container->last_read() < time);
}

}  // namespace slade::post
