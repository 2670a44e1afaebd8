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

bool Job::Parts::is_too_hot(ContainerId id, const Round& round) const {
  const ContainerPtr container = round.scope.leaves_hot_data ? containers.find(id) : nullptr;
  return container && container->is_hot(clock.now());
}

}  // namespace slade::post
