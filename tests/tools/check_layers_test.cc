#include <gtest/gtest.h>

#include "tests/support/basics.h"
#include "tests/support/process.h"

namespace slade::test {
namespace {

bool may_include(const std::filesystem::path& file, const std::string& header) {
  const ScratchDirectory tree;
  std::filesystem::create_directories(tree / file.parent_path().native());
  write_file(tree / file.native(), "#include <vector>\n#include " + header + "\n");
  const Outcome outcome = run({source_file("tools/check-layers"), tree / ""});
  EXPECT_EQ(outcome.status == 0, outcome.err.find(file) == std::string::npos) << outcome.err;
  return outcome.status == 0;
}

TEST(Layers, AFolderSeesOnlyThoseBeforeIt) {
  EXPECT_TRUE(may_include("core/commit/a.cc", R"("core/journal/journal.h")"));
  EXPECT_FALSE(may_include("core/journal/a.cc", R"("core/commit/committer.h")"));
  EXPECT_FALSE(may_include("core/journal/a.cc", "<core/commit/committer.h>"));
  EXPECT_FALSE(may_include("core/journal/a.cc", R"("core/base/../commit/committer.h")"));
  EXPECT_FALSE(may_include("core/format/a.h", R"("core/io/task.h")"));
  EXPECT_FALSE(may_include("core/check/a.cc", R"("core/volume/volume.h")"));
  EXPECT_FALSE(may_include("core/new/a.cc", R"("core/base/log.h")"));
}

TEST(Layers, FrontEndsJobsAndTheCommitterKeepToTheirViews) {
  EXPECT_TRUE(may_include("nbd-frontend/a.cc", R"("core/disk/disk.h")"));
  EXPECT_FALSE(may_include("nbd-frontend/a.cc", R"("core/format/keys.h")"));
  EXPECT_FALSE(may_include("post-process/a.cc", R"("core/pool/pool.h")"));
  EXPECT_TRUE(may_include("core/commit/a.cc", R"("core/container/container_editor.h")"));
  EXPECT_FALSE(may_include("core/volume/a.cc", R"("core/container/container_editor.h")"));
}

}  // namespace

}  // namespace slade::test
