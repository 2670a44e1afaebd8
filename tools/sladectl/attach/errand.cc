#include "tools/sladectl/attach/errand.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/wait.h>

#include <array>
#include <climits>
#include <csignal>
#include <cstdlib>

#include "core/base/error.h"

namespace slade::ctl {
namespace {

constexpr std::string_view report_of_success = "done";
constexpr int report_descriptor = STDERR_FILENO + 1;

[[noreturn]] void run_errand(const std::function<void()>& work, int report) {
  dup2(report, report_descriptor);
  closefrom(report_descriptor + 1);
  for (const int standard : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    close(standard);
    open("/dev/null", O_RDWR);
  }
  std::string outcome(report_of_success);
  try {
    work();
  } catch (const std::exception& failure) {
    outcome = failure.what();
  }
  // The pipe takes this much in one piece.
  _exit(write(report_descriptor, outcome.data(), std::min<std::size_t>(outcome.size(), PIPE_BUF)) < 0 ? 1
                                                                                                      : 0);
}

}  // namespace

Errand::Errand(const std::function<void()>& work) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) throw Error::system(errno, "cannot make a pipe");
  report_ = FileDescriptor(ends[0]);
  const FileDescriptor writing_end(ends[1]);
  const pid_t child = fork();
  if (child < 0) throw Error::system(errno, "cannot start a process");
  if (child == 0) {
    setsid();
    for (const int signal : {SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM}) (void)std::signal(signal, SIG_IGN);
    // As a grandchild, it needs nobody to wait for it.
    if (fork() == 0) run_errand(work, writing_end.get());
    _exit(0);
  }
  waitpid(child, nullptr, 0);
}

bool Errand::has_ended() const {
  pollfd watched{report_.get(), POLLIN, 0};
  return poll(&watched, 1, 0) > 0;
}

void Errand::finish() const {
  std::string outcome(PIPE_BUF, '\0');
  const ssize_t length = TEMP_FAILURE_RETRY(read(report_.get(), outcome.data(), outcome.size()));
  if (length <= 0) throw Error(EIO, "a process that sladectl needed was killed, or could not start");
  outcome.resize(static_cast<std::size_t>(length));
  if (outcome != report_of_success) throw Error(EIO, "{}", outcome);
}

}  // namespace slade::ctl
