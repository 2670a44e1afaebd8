#include "core/io/peer.h"

#include <absl/strings/numbers.h>
#include <fmt/core.h>
#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <linux/unix_diag.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <vector>

#include "core/io/file_descriptor.h"
#include "core/io/listener.h"

namespace slade {
namespace {

namespace fs = std::filesystem;

struct ProcessState {
  bool has_ended = false;
  std::uint64_t started_at = 0;
};

ProcessState state_of(pid_t pid) {
  std::string text;
  std::getline(std::ifstream(fmt::format("/proc/{}/stat", pid)), text, '\0');
  // The program's name, in brackets, may hold anything. These are the fields from the third on.
  std::istringstream rest(text.substr(text.rfind(')') + 1));
  std::array<std::string, 20> fields;
  for (std::string& field : fields) rest >> field;
  ProcessState state{fields[0] == "Z" && fields[17] == "1"};
  return absl::SimpleAtoi(fields[19], &state.started_at) ? state : ProcessState();
}

void copy_end(const sockaddr_storage& address, __be16& port, __be32* host) {
  if (address.ss_family == AF_INET) {
    const auto& end = reinterpret_cast<const sockaddr_in&>(address);
    port = end.sin_port;
    std::memcpy(host, &end.sin_addr, sizeof end.sin_addr);
  } else {
    const auto& end = reinterpret_cast<const sockaddr_in6&>(address);
    port = end.sin6_port;
    std::memcpy(host, &end.sin6_addr, sizeof end.sin6_addr);
  }
}

// Gives the start of the kernel's answer.
template <class Answer, class Question>
std::optional<Answer> ask_about_socket(const Question& question) {
  const struct {
    nlmsghdr header;
    Question body;
  } request{{sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST}, question};
  struct {
    nlmsghdr header;
    Answer body;
  } reply{};
  const FileDescriptor kernel(socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG));
  const bool has_answered = send(kernel.get(), &request, sizeof request, 0) > 0 &&
                            recv(kernel.get(), &reply, sizeof reply, MSG_DONTWAIT) > 0 &&
                            reply.header.nlmsg_type == SOCK_DIAG_BY_FAMILY;
  return has_answered ? std::optional(reply.body) : std::nullopt;
}

// The other end of a TCP connection, if that is a socket of this host too.
std::optional<inet_diag_msg> find_other_end(int socket, const sockaddr_storage& peer) {
  sockaddr_storage own{};
  socklen_t length = sizeof own;
  getsockname(socket, reinterpret_cast<sockaddr*>(&own), &length);
  inet_diag_req_v2 request{static_cast<__u8>(peer.ss_family), IPPROTO_TCP, 0, 0, ~0U};
  inet_diag_sockid& id = request.id;
  copy_end(peer, id.idiag_sport, id.idiag_src);
  copy_end(own, id.idiag_dport, id.idiag_dst);
  id.idiag_cookie[0] = id.idiag_cookie[1] = INET_DIAG_NOCOOKIE;
  const std::optional<inet_diag_msg> found = ask_about_socket<inet_diag_msg>(request);
  // With no such connection, the kernel gives a socket that listens on that port.
  return found && found->id.idiag_dport == id.idiag_dport ? found : std::nullopt;
}

// Of the other end of a Unix socket.
std::uint64_t other_inode(int socket) {
  struct Answer {
    unix_diag_msg socket;
    rtattr attribute;
    std::uint32_t peer;
  };
  struct stat status {};
  fstat(socket, &status);
  const unix_diag_req request{AF_UNIX,         0,         0, ~0U, static_cast<__u32>(status.st_ino),
                              UDIAG_SHOW_PEER, {~0U, ~0U}};
  const std::optional<Answer> found = ask_about_socket<Answer>(request);
  return found && found->attribute.rta_type == UNIX_DIAG_PEER ? found->peer : 0;
}

pid_t holder_of(const inet_diag_msg& end) {
  std::error_code ignored;
  std::vector<pid_t> candidates;
  for (fs::directory_iterator entry("/proc", ignored); entry != fs::directory_iterator();
       entry.increment(ignored)) {
    struct stat status {};
    if (pid_t pid = 0; absl::SimpleAtoi(entry->path().filename().string(), &pid) &&
                       stat(entry->path().c_str(), &status) == 0 && status.st_uid == end.idiag_uid)
      candidates.push_back(pid);
  }
  // A client is more likely to be a recent process.
  std::reverse(candidates.begin(), candidates.end());
  const std::string wanted = fmt::format("socket:[{}]", end.idiag_inode);
  for (const pid_t pid : candidates) {
    for (fs::directory_iterator file(fmt::format("/proc/{}/fd", pid), ignored);
         file != fs::directory_iterator(); file.increment(ignored)) {
      if (fs::read_symlink(file->path(), ignored) == wanted) return pid;
    }
  }
  return 0;
}

}  // namespace

bool ProcessId::may_be_alive() const {
  if (kill(pid, 0) != 0 && errno == ESRCH) return false;
  const ProcessState state = state_of(pid);
  return !state.has_ended && (state.started_at == started_at || state.started_at == 0 || started_at == 0);
}

bool SocketPeer::may_hold_its_socket() const {
  // A process that is not known may be in a network namespace of its own, unless it came over TCP.
  if (socket_inode == 0 || (!process && host.empty())) return true;
  const fs::path tables = fmt::format("/proc/{}/net", process ? std::to_string(process->pid) : "self");
  const std::string inode = fmt::format(" {} ", socket_inode);
  for (const char* name : {"unix", "tcp", "tcp6"}) {
    if (host.empty() != (name == std::string_view("unix"))) continue;
    std::ifstream table(tables / name);
    if (!table && name != std::string_view("tcp6")) return true;
    for (std::string line; std::getline(table, line);) {
      if ((line + ' ').find(inode) != std::string::npos) return true;
    }
  }
  return false;
}

std::optional<pid_t> pid_of_peer(int socket) {
  int family = 0;
  socklen_t length = sizeof family;
  if (getsockopt(socket, SOL_SOCKET, SO_DOMAIN, &family, &length) != 0 || family != AF_UNIX)
    return std::nullopt;
  ucred peer{};
  length = sizeof peer;
  getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &length);
  return peer.pid;
}

SocketPeer identify_peer(int socket) {
  sockaddr_storage address{};
  socklen_t length = sizeof address;
  if (getpeername(socket, reinterpret_cast<sockaddr*>(&address), &length) != 0)
    return {"a client that has left"};
  SocketPeer peer;
  std::optional<pid_t> pid = pid_of_peer(socket);
  if (!pid) {
    peer.description = name_of(address, length).text;
    peer.host = peer.description.substr(0, peer.description.rfind(':'));
    if (const std::optional<inet_diag_msg> end = find_other_end(socket, address)) {
      pid = holder_of(*end);
      peer.socket_inode = end->idiag_inode;
    }
  } else {
    peer.socket_inode = other_inode(socket);
  }
  peer.is_local = pid.has_value();
  if (pid > 0) {
    peer.process = {*pid, state_of(*pid).started_at};
    std::getline(std::ifstream(fmt::format("/proc/{}/comm", *pid)), peer.program);
  }
  if (peer.description.empty())
    peer.description = fmt::format("{} (pid {})", peer.program.empty() ? "a process" : peer.program, *pid);
  return peer;
}

}  // namespace slade
