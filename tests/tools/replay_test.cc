#include <gtest/gtest.h>

#include <nlohmann/json.hpp>

#include "tests/support/basics.h"
#include "tests/support/process.h"

namespace slade::test {
namespace {

std::string line(std::uint64_t time, char operation, char hash_digit, std::uint64_t sector = 0) {
  return std::to_string(time) + " 42 nfsd " + std::to_string(sector) + " 8 " + operation + " 6 0 " +
         std::string(32, hash_digit) + "\n";
}

std::string replaced(const std::string& text, char from, const std::string& to) {
  std::string result;
  for (const char c : text) result += c == from ? to : std::string(1, c);
  return result;
}

class Replay : public testing::Test {
 protected:
  Outcome replay(const Words& traces, const Words& options) {
    Words command{program("sladectl"), "replay"};
    command.insert(command.end(), options.begin(), options.end());
    for (std::size_t i = 0; i < traces.size(); ++i) {
      command.push_back(scratch / ("vm" + std::to_string(i)));
      write_file(command.back(), traces[i]);
    }
    return run(command);
  }

  nlohmann::json results(const Words& traces, Words options = {"--threshold", "1"}) {
    options.emplace_back("--json");
    const Outcome outcome = replay(traces, options);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    return nlohmann::json::parse(outcome.out);
  }

  ScratchDirectory scratch;
  const std::string trace = line(10, 'W', 'a') + line(20, 'R', 'b') + line(30, 'W', 'b') + line(40, 'W', 'a');
};

TEST_F(Replay, ReadsFilesAsPeopleSaveThem) {
  const std::string header = "time pid process sector sectors op major minor md5\n";
  for (const std::string& saved :
       {trace, replaced(trace, '\n', "\r\n"), "\xef\xbb\xbf" + trace, replaced(trace, ' ', "\t"),
        replaced(trace, ' ', ","), replaced(trace, '\n', " \n\n"), "# a comment\n" + header + trace,
        trace.substr(0, trace.size() - 1), replaced(trace, 'f', " f "),
        line(10, 'w', 'A') + trace.substr(trace.find('\n') + 1)}) {
    const nlohmann::json found = results({saved});
    EXPECT_EQ(found["written_blocks"], 3) << saved;
    EXPECT_EQ(found["duplicate_blocks"], 1) << saved;
    EXPECT_EQ(found["inline_deduplicated_blocks"], 1) << saved;
  }
}

TEST_F(Replay, NamesABrokenLineByFileAndNumber) {
  for (const auto& [broken, complaint] : {std::pair{std::string("50 42 nfsd 0 8 W 6 0\n"), "it has 8 fields"},
                                          {line(50, 'X', 'a'), "the operation is \"X\""},
                                          {line(50, 'W', 'g'), "the hash \"gggg"},
                                          {line(50, 'W', 'a').substr(0, 40), "the hash has 19 digits"},
                                          {"-" + line(50, 'W', 'a'), "the time is \"-50\""},
                                          {replaced(trace, '\n', " "), "it has 36 fields"},
                                          {std::string(200'000, 'x'), "it is longer than"}}) {
    const Outcome outcome = replay({trace, "\n" + trace + broken}, {});
    EXPECT_EQ(outcome.status, 1);
    EXPECT_MENTIONS(outcome.err, std::string("vm1, line 6: ") + complaint);
  }
  EXPECT_MENTIONS(replay({"x" + trace}, {}).err, "vm0, line 1: the time");
}

TEST_F(Replay, MergesStreamsByTime) {
  const nlohmann::json streams =
      results({line(20, 'W', 'a') + line(30, 'W', 'b'), line(10, 'W', 'a') + line(15, 'W', 'b'),
               ""})["policies"][0]["streams"];
  EXPECT_EQ(streams[0]["inline_deduplicated_blocks"], 2);
  EXPECT_EQ(streams[1]["inline_deduplicated_blocks"], 0);
}

TEST_F(Replay, PutsRequestsTogetherAgain) {
  const std::string first = line(0, 'W', 'a', 0) + line(0, 'W', 'b', 8);
  const Words options{"--policy", "lru", "--threshold", "2"};
  EXPECT_EQ(results({first + line(9, 'W', 'a', 80) + line(10, 'W', 'b', 88)},
                    options)["inline_deduplicated_blocks"],
            2);
  EXPECT_EQ(results({first + line(9, 'W', 'a', 80) + line(9'000'000, 'W', 'b', 88)},
                    options)["inline_deduplicated_blocks"],
            1);
  EXPECT_EQ(results({first + line(9, 'W', 'a', 80) + line(10, 'W', 'b', 800)},
                    options)["inline_deduplicated_blocks"],
            0);
}

TEST_F(Replay, ComparesPoliciesInATable) {
  EXPECT_EQ(replay({trace}, {"--policy", "arc,none", "--cache", "1M", "--threshold", "1"}).out,
            "3 blocks written, of which 1 (33.3 %) are duplicates. Cache 1.00 MiB, threshold 1.\n\n"
            "POLICY  REMOVED INLINE  OF DUPLICATES  OF WRITES  PREFETCHES\n"
            "arc                  1        100.0 %     33.3 %           0\n"
            "none                 0          0.0 %      0.0 %           0\n");
  EXPECT_EQ(results({trace})["policies"].size(), 8);
  EXPECT_EQ(replay({trace}, {"--policy", "fifo"}).status, 2);
  EXPECT_EQ(replay({trace}, {"--threshold", "0"}).status, 2);
}

}  // namespace
}  // namespace slade::test
