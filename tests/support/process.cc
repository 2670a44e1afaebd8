#include "tests/support/process.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>

#include "core/base/error.h"
#include "core/io/files.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

std::string contents_of(const FileDescriptor& file) {
  return read_file(fmt::format("/proc/self/fd/{}", file.get()));
}

// Read at the start: in a chroot, the link changes once the process has a mount namespace of its own.
const std::filesystem::path binary_directory = std::filesystem::read_symlink("/proc/self/exe").parent_path();

}  // namespace

Process::Process(const Words& command, int input)
    : out_(memfd_create("out", MFD_CLOEXEC)), err_(memfd_create("err", MFD_CLOEXEC)) {
  Words words = command;
  std::vector<char*> arguments;
  for (std::string& word : words) arguments.push_back(word.data());
  arguments.push_back(nullptr);
  pid_ = fork();
  if (pid_ < 0) throw Error::system(errno, "cannot start {}", command.front());
  if (pid_ > 0) return;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  dup2(input >= 0 ? input : open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
  dup2(out_.get(), STDOUT_FILENO);
  dup2(err_.get(), STDERR_FILENO);
  execvp(arguments.front(), arguments.data());
  _exit(127);
}

Process::~Process() {
  if (has_ended()) return;
  kill(pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
}

void Process::signal(int number) {
  if (!has_ended()) kill(pid_, number);
}

bool Process::has_ended() {
  if (int status = 0; !status_ && waitpid(pid_, &status, WNOHANG) == pid_) {
    status_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
  }
  return status_.has_value();
}

Outcome Process::wait() {
  wait_until("a process ends", [this] { return has_ended(); });
  return {*status_, contents_of(out_), contents_of(err_)};
}

std::string Process::errors_so_far() const {
  return contents_of(err_);
}

Outcome run(const Words& command) {
  return Process(command).wait();
}

std::string program(const std::string& name) {
  return binary_directory / name;
}

std::string source_file(const std::string& name) {
  // Without CTest, assume the layout of the presets: build/PRESET/bin.
  const char* root = secure_getenv("SLADE_SOURCE_DIR");
  return (root != nullptr ? root : binary_directory / "../../..") / name;
}

}  // namespace slade::test
