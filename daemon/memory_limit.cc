#include "daemon/memory_limit.h"

#include <absl/strings/str_split.h>
#include <unistd.h>

#include <fstream>
#include <vector>

#include "core/base/error.h"
#include "core/base/text.h"

namespace slade {
namespace {

namespace fs = std::filesystem;

void require_at_most(std::uint64_t budget_bytes, std::uint64_t limit_bytes, const std::string& whose) {
  if (budget_bytes <= limit_bytes) return;
  throw Error(ENOMEM, "memory is {}, but {} only {}; set memory lower", format_size(budget_bytes), whose,
              format_size(limit_bytes));
}

// A limit on any ancestor counts too.
void check_cgroup(std::uint64_t budget_bytes, const fs::path& mount, fs::path group, const char* limit_file) {
  for (;; group = group.parent_path()) {
    std::uint64_t limit_bytes = 0;
    if (std::ifstream(mount / group.relative_path() / limit_file) >> limit_bytes) {
      require_at_most(budget_bytes, limit_bytes, fmt::format("cgroup {} allows", group.string()));
    }
    if (!group.has_relative_path()) return;
  }
}

}  // namespace

void require_memory(std::uint64_t budget_bytes, const fs::path& root) {
  require_at_most(budget_bytes, static_cast<std::uint64_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE)),
                  "this machine has");
  std::ifstream groups(root / "proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    const std::vector<std::string> fields = absl::StrSplit(line, absl::MaxSplits(':', 2));
    if (fields.size() != 3) continue;
    if (fields[1].empty()) check_cgroup(budget_bytes, root / "sys/fs/cgroup", fields[2], "memory.max");
    if (fields[1] == "memory")
      check_cgroup(budget_bytes, root / "sys/fs/cgroup/memory", fields[2], "memory.limit_in_bytes");
  }
}

}  // namespace slade
