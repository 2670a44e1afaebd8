// Prints the accuracy and the speed of the unseen estimator on synthetic streams with a known answer.

#include <fmt/core.h>

#include "tests/support/known_streams.h"

int main() {
  fmt::print("| Stream | Blocks (N) | Error | Error of scaling up | Time |\n|---|---|---|---|---|\n");
  for (const slade::test::KnownStream& stream : slade::test::known_streams()) {
    for (const std::uint32_t blocks : {10'000, 100'000, 1'000'000}) {
      const slade::test::EstimateQuality quality = slade::test::judge_estimator(stream, blocks, 21);
      fmt::print("| {} | {} | {:.1f} % | {:.0f} % | {:.1f} ms |\n", stream.name, blocks, 100 * quality.error,
                 100 * quality.error_of_scaling_up, quality.milliseconds);
    }
  }
}
