#include "core/dedup/locality/unseen.h"

#include <coin/Clp_C_Interface.h>

#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

namespace slade {
namespace {

// A fingerprint that the sample has more often than this is counted directly. That fixes the size of
// the programme, whatever the size of the sample.
constexpr std::uint64_t most_rare_frequency = 24;
// Candidate frequencies rise by this factor, once it is more than a step of one.
constexpr double grid_ratio = 1.2;
constexpr double least_mean = 0.5;
// Many histograms fit a sample equally well, and the spiky ones follow its noise. A spikier family is
// used only if that improves the fit by this many standard deviations.
constexpr double poisson_penalty = 3;
constexpr double fixed_penalty = 6;
constexpr double infinity = 1e30;

// The chance that `drawn` of a fingerprint's `copies` are sampled.
double binomial(double copies, double drawn, double rate) {
  if (drawn > copies) return 0;
  int sign = 0;
  return std::exp(lgamma_r(copies + 1, &sign) - lgamma_r(drawn + 1, &sign) -
                  lgamma_r(copies - drawn + 1, &sign) + drawn * std::log(rate) +
                  (copies - drawn) * std::log1p(-rate));
}

// Minimises a cost over non-negative variables, subject to equalities.
class LinearProgramme {
 public:
  explicit LinearProgramme(std::vector<double> row_values) : row_values_(std::move(row_values)) {}

  void add_variable(double cost) {
    costs_.push_back(cost);
    column_ends_.push_back(column_ends_.back());
  }
  // Of the last variable.
  void add_coefficient(std::size_t row, double value) {
    rows_.push_back(static_cast<int>(row));
    values_.push_back(value);
    ++column_ends_.back();
  }

  // Empty if the solver fails.
  [[nodiscard]] std::vector<double> solve() const {
    const std::unique_ptr<Clp_Simplex, void (*)(Clp_Simplex*)> model(Clp_newModel(), Clp_deleteModel);
    const std::vector<double> upper_bounds(costs_.size(), infinity);
    Clp_setLogLevel(model.get(), 0);
    Clp_loadProblem(model.get(), static_cast<int>(costs_.size()), static_cast<int>(row_values_.size()),
                    column_ends_.data(), rows_.data(), values_.data(), nullptr, upper_bounds.data(),
                    costs_.data(), row_values_.data(), row_values_.data());
    Clp_setMaximumIterations(model.get(), 2000);
    Clp_primal(model.get(), 0);
    if (Clp_isProvenOptimal(model.get()) == 0) return {};
    const double* solution = Clp_getColSolution(model.get());
    return {solution, solution + costs_.size()};
  }

 private:
  std::vector<double> row_values_;
  std::vector<double> costs_;
  std::vector<CoinBigIndex> column_ends_{0};
  std::vector<int> rows_;
  std::vector<double> values_;
};

// A family of fingerprints from which the population's histogram H may be built: what one fingerprint of
// it adds to each row of the programme, and the chance that it occurs at all.
struct Family {
  std::vector<double> rows;
  double presence = 1;
  double penalty = 0;
};

// Each has exactly `copies`. These alone make the programme of the paper.
Family with_fixed_frequency(double copies, double rate, std::size_t rows) {
  Family family{{copies}, 1, fixed_penalty};
  while (family.rows.size() < rows)
    family.rows.push_back(binomial(copies, static_cast<double>(family.rows.size()), rate));
  return family;
}

constexpr double geometric_shape = 1;
constexpr double poisson_shape = 1000;

// Their frequencies have a negative binomial distribution, which sampling only scales.
Family with_spread_frequency(double mean, double shape, double penalty, double rate, std::size_t rows) {
  Family family{{mean}, 1 - std::pow(1 + mean / shape, -shape), penalty};
  const double sampled_mean = mean * rate;
  double chance = std::pow(1 + sampled_mean / shape, -shape);
  // Fingerprints that are sampled too often are counted apart, and so are their blocks.
  double rare_draws = 0;
  double rare = chance;
  for (std::size_t drawn = 1; drawn <= most_rare_frequency; ++drawn) {
    const auto k = static_cast<double>(drawn);
    chance *= (shape + k - 1) / k * sampled_mean / (shape + sampled_mean);
    if (drawn < rows) family.rows.push_back(chance);
    rare_draws += k * chance;
    rare += chance;
  }
  family.rows.front() = rare_draws / rate;
  family.presence -= 1 - rare;
  return family;
}

// Finds the H that would give the sample most like `observed`, whose element j counts the fingerprints
// sampled j times. Row 0 is the constraint that the sum of i * H[i] is `blocks`. Returns the sum of H.
double fit_rare(std::vector<double> observed, double blocks, double rate, double highest_frequency) {
  std::vector<Family> families;
  for (double copies = 1; copies <= highest_frequency;) {
    families.push_back(with_fixed_frequency(copies, rate, observed.size()));
    copies = std::max(copies + 1, std::floor(copies * grid_ratio));
  }
  for (double mean = least_mean; mean <= highest_frequency;) {
    families.push_back(with_spread_frequency(mean, geometric_shape, 0, rate, observed.size()));
    families.push_back(with_spread_frequency(mean, poisson_shape, poisson_penalty, rate, observed.size()));
    mean *= grid_ratio;
  }

  observed.front() = blocks;
  LinearProgramme programme(observed);
  for (const Family& family : families) {
    programme.add_variable(family.penalty * family.rows.front() / blocks);
    for (std::size_t row = 0; row < observed.size(); ++row) {
      if (family.rows[row] > 1e-9) programme.add_coefficient(row, family.rows[row]);
    }
  }
  // Each row's distance from what was observed, as an excess and a shortfall.
  for (std::size_t drawn = 1; drawn < observed.size(); ++drawn) {
    for (const double sign : {1.0, -1.0}) {
      programme.add_variable(1 / std::sqrt(observed[drawn] + 1));
      programme.add_coefficient(drawn, sign);
    }
  }
  const std::vector<double> solution = programme.solve();
  double distinct = 0;
  for (std::size_t i = 0; i < std::min(families.size(), solution.size()); ++i)
    distinct += solution[i] * families[i].presence;
  return distinct;
}

}  // namespace

FrequencyHistogram frequency_histogram(std::span<const std::uint32_t> sample) {
  std::vector<std::uint32_t> sorted(sample.begin(), sample.end());
  std::sort(sorted.begin(), sorted.end());
  FrequencyHistogram histogram;
  for (auto first = sorted.begin(); first != sorted.end();) {
    const auto end = std::find_if(first, sorted.end(), [&](std::uint32_t item) { return item != *first; });
    ++histogram[static_cast<std::uint64_t>(end - first)];
    first = end;
  }
  return histogram;
}

double estimate_distinct(const FrequencyHistogram& sample, std::uint64_t population) {
  std::vector<double> observed(1);
  double rare_draws = 0;
  double draws = 0;
  double frequent = 0;
  double seen = 0;
  for (const auto& [frequency, count] : sample) {
    draws += static_cast<double>(frequency * count);
    seen += static_cast<double>(count);
    if (frequency > most_rare_frequency) {
      frequent += static_cast<double>(count);
    } else {
      observed.resize(frequency + 1);
      observed.back() = static_cast<double>(count);
      rare_draws = draws;
    }
  }
  const auto blocks = static_cast<double>(population);
  if (seen == draws) return blocks;
  if (draws >= blocks || rare_draws == 0) return seen;

  const double rate = draws / blocks;
  const auto highest = static_cast<double>(observed.size());
  // That nothing was sampled a little more often than the highest frequency is evidence too.
  observed.resize(std::min<std::size_t>(observed.size() + 3, most_rare_frequency + 1));
  const double rare = fit_rare(observed, rare_draws / rate, rate, highest / rate);
  return std::clamp(frequent + rare, seen, blocks - (draws - seen));
}

}  // namespace slade
