#include "tools/sladectl/replica/peer.h"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>

namespace slade::ctl {

Peer::Child::Child(std::vector<std::string> words)
    : program_(std::filesystem::path(words.front()).filename()) {
  std::array<int, 2> to_child{-1, -1};
  std::array<int, 2> from_child{-1, -1};
  const bool has_pipes = pipe2(to_child.data(), O_CLOEXEC) == 0 && pipe2(from_child.data(), O_CLOEXEC) == 0;
  const FileDescriptor its_input(to_child[0]);
  const FileDescriptor its_output(from_child[1]);
  input = FileDescriptor(to_child[1]);
  output = FileDescriptor(from_child[0]);
  if (!has_pipes) throw Error::system(errno, "cannot make a pipe");
  fcntl(input.get(), F_SETFL, O_NONBLOCK);

  std::vector<char*> arguments(words.size() + 1);
  std::transform(words.begin(), words.end(), arguments.begin(),
                 [](std::string& word) { return word.data(); });
  posix_spawn_file_actions_t files{};
  posix_spawn_file_actions_init(&files);
  posix_spawn_file_actions_adddup2(&files, its_input.get(), STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&files, its_output.get(), STDOUT_FILENO);
  const int result = posix_spawnp(&pid_, arguments.front(), &files, nullptr, arguments.data(), environ);
  posix_spawn_file_actions_destroy(&files);
  if (result != 0) throw Error::system(result, "cannot run {}", words.front());
}

std::string Peer::Child::end() noexcept {
  if (pid_ < 0) return {};
  input = {};
  output = {};
  const FileDescriptor process(static_cast<int>(syscall(SYS_pidfd_open, pid_, 0)));
  if (process && !await_descriptor(process.get(), POLLIN, std::chrono::seconds(10))) kill(pid_, SIGKILL);
  int status = 0;
  waitpid(std::exchange(pid_, -1), &status, 0);
  return WIFSIGNALED(status) ? program_ + " was killed by signal " + std::to_string(WTERMSIG(status))
                             : program_ + " ended with status " + std::to_string(WEXITSTATUS(status));
}

Peer::Peer(const std::filesystem::path& own_pool, const PeerOptions& options)
    : destination_(Destination::parse(options.destination)),
      child_(destination_.command(options.remote_shell)),
      conversation_(child_.output.get(), child_.input.get(), "the connection to " + destination_.label,
                    options.bytes_per_second) {
  greet(own_pool);
}

// Until it has spoken, ssh may be waiting for a password.
void Peer::greet(const std::filesystem::path& own_pool) {
  const std::string banner = conversation_.input().read_line(80);
  if (banner.empty()) {
    throw Error(Cause::hang_up, "cannot reach sladectl for {}: {}", destination_.label, child_.end());
  }
  if (banner != serving_banner) {
    throw Error(EPROTO,
                "{} did not answer as this release of sladectl does, but with \"{}\"; its shell must print "
                "nothing when it starts",
                destination_.label, banner.substr(0, banner.find('\n')));
  }
  conversation_.input().set_patience(patience_with_peer);
  const Json other = ask({{"command", "hello"}, {"directory", destination_.directory}});
  if (other == ask_daemon(own_pool, {{"command", "replication-hello"}}))
    throw Error(EINVAL, "{} is this very pool", destination_.label);
  pool_id_ = other.at("pool_id");
}

// If it has stopped listening, it may first have said why.
void Peer::speak(const std::function<void()>& write) {
  try {
    write();
  } catch (const Error& error) {
    if (!error.is(Cause::nobody_reads)) throw;
    for (;;) next_frame();
  }
}

void Peer::send(FrameType type, std::string_view payload) {
  speak([&] { conversation_.send(type, payload); });
}

void Peer::request(const Json& fields) {
  speak([&] { conversation_.send_json(FrameType::request, fields); });
}

DaemonSession::OnNotice Peer::heartbeat() {
  return [this, beat = conversation_.heartbeat()](const Json& notice) { speak([&] { beat(notice); }); };
}

Frame Peer::next_frame() {
  Frame frame;
  try {
    frame = conversation_.receive();
  } catch (const Error& error) {
    if (!error.is(Cause::hang_up)) throw;
    throw Error(Cause::hang_up, "the connection to {} has been lost: {}", destination_.label, child_.end());
  }
  if (frame.type != FrameType::failure) return frame;
  const Error failure = error_in(conversation_.parse(frame));
  throw Error(failure.code(), "{}: {}", destination_.label, failure.what());
}

Frame Peer::receive() {
  Frame frame = next_frame();
  while (frame.type == FrameType::busy) frame = next_frame();
  return frame;
}

std::string Peer::receive(FrameType type) {
  Frame frame = receive();
  if (frame.type != type) throw conversation_.input().damage("a message is out of place");
  return std::move(frame.payload);
}

Json Peer::receive_answer() {
  return conversation_.parse({FrameType::answer, receive(FrameType::answer)});
}

Json Peer::ask(const Json& fields) {
  request(fields);
  return receive_answer();
}

}  // namespace slade::ctl
