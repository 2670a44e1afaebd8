#include "tests/support/qemu.h"

#include <sys/socket.h>

#include <array>
#include <csignal>

#include "core/base/error.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

constexpr std::string_view prompt = "qemu-io> ";

}  // namespace

Qemu::Qemu(const std::string& options, const Words& objects) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    throw Error::system(errno, "no socket");
  commands_ = FileDescriptor(ends[0]);
  const FileDescriptor input(ends[1]);
  Words command{"sh",
                "-c",
                "exec \"$@\" >&2",
                "sh",
                "qemu-io",
                "--image-opts",
                "driver=nbd,reconnect-delay=3," + options};
  for (const std::string& object : objects) command.insert(command.end(), {"--object", object});
  process_ = std::make_unique<Process>(command, input.get());
  wait_until("QEMU has its disk", [this] {
    if (process_->has_ended()) throw Error(EIO, "QEMU has ended: {}", process_->errors_so_far());
    return process_->errors_so_far().ends_with(prompt);
  });
}

bool Qemu::tell(const std::string& command) {
  const std::size_t before = process_->errors_so_far().size();
  const std::string line = command + '\n';
  send(commands_.get(), line.data(), line.size(), MSG_NOSIGNAL);
  std::string answer;
  wait_until("QEMU answers", [&] {
    if (process_->has_ended()) throw Error(EIO, "QEMU has ended: {}", process_->errors_so_far());
    answer = process_->errors_so_far().substr(before);
    return answer.ends_with(prompt);
  });
  return answer.find("failed") == std::string::npos;
}

void Qemu::kill() {
  process_->signal(SIGKILL);
  process_->wait();
}

}  // namespace slade::test
