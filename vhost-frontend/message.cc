#include "vhost-frontend/message.h"

#include <poll.h>
#include <sys/socket.h>

#include <array>

namespace slade::vhost {
namespace {

constexpr std::size_t most_payload_bytes = 4096;

struct alignas(cmsghdr) FileList {
  std::array<char, CMSG_SPACE(Message::most_files * sizeof(int))> bytes{};
};

void keep_files(msghdr& received, std::vector<FileDescriptor>& files) {
  for (cmsghdr* list = CMSG_FIRSTHDR(&received); list != nullptr; list = CMSG_NXTHDR(&received, list)) {
    if (list->cmsg_level != SOL_SOCKET || list->cmsg_type != SCM_RIGHTS) continue;
    for (std::size_t at = 0; CMSG_LEN(at + sizeof(int)) <= list->cmsg_len; at += sizeof(int)) {
      int file = -1;
      std::memcpy(&file, CMSG_DATA(list) + at, sizeof file);
      files.emplace_back(file);
    }
  }
  if ((received.msg_flags & MSG_CTRUNC) != 0 || files.size() > Message::most_files)
    throw Error(EPROTO, "a message came with more than {} files, or no more can be open",
                Message::most_files);
}

void receive_all(int socket, std::span<std::byte> into, std::vector<FileDescriptor>& files,
                 const WaitForSocket& wait) {
  while (!into.empty()) {
    wait(POLLIN);
    iovec part{into.data(), into.size()};
    FileList list;
    msghdr received{.msg_iov = &part,
                    .msg_iovlen = 1,
                    .msg_control = list.bytes.data(),
                    .msg_controllen = list.bytes.size()};
    const ssize_t count = recvmsg(socket, &received, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    if (count < 0 && (errno == EAGAIN || errno == EINTR)) continue;
    if (count <= 0) throw Error(Cause::hang_up, "it has hung up");
    keep_files(received, files);
    into = into.subspan(static_cast<std::size_t>(count));
  }
}

void attach_files(msghdr& sent, FileList& list, std::span<const FileDescriptor> files) {
  invariant(files.size() <= Message::most_files, "a message's files fit");
  sent.msg_control = list.bytes.data();
  sent.msg_controllen = CMSG_SPACE(files.size() * sizeof(int));
  const cmsghdr header{CMSG_LEN(files.size() * sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
  std::memcpy(list.bytes.data(), &header, sizeof header);
  for (std::size_t i = 0; i < files.size(); ++i) {
    const int file = files[i].get();
    std::memcpy(&list.bytes.at(CMSG_LEN(i * sizeof file)), &file, sizeof file);
  }
}

}  // namespace

FileDescriptor Message::take_only_file() {
  if (files.size() != 1) throw Error(EPROTO, "it has {} files, and needs one", files.size());
  return std::move(files.front());
}

Message receive_message(int socket, const WaitForSocket& wait) {
  Message message;
  receive_all(socket, std::as_writable_bytes(std::span(&message.header, 1)), message.files, wait);
  if ((message.header.flags & Header::version_mask) != Header::version ||
      message.header.size > most_payload_bytes)
    throw Error(EPROTO, "it sent something that is not a vhost-user message");
  message.payload.resize(message.header.size);
  receive_all(socket, std::as_writable_bytes(std::span(message.payload)), message.files, wait);
  return message;
}

void send_message(int socket, const Message& message, const WaitForSocket& wait) {
  Header header = message.header;
  header.size = static_cast<std::uint32_t>(message.payload.size());
  std::string bytes = payload_of(header) + message.payload;
  for (std::size_t done = 0; done < bytes.size();) {
    iovec part{&bytes[done], bytes.size() - done};
    FileList list;
    msghdr sent{.msg_iov = &part, .msg_iovlen = 1};
    if (done == 0 && !message.files.empty()) attach_files(sent, list, message.files);
    if (const ssize_t count = sendmsg(socket, &sent, MSG_DONTWAIT | MSG_NOSIGNAL); count >= 0) {
      done += static_cast<std::size_t>(count);
    } else if (errno == EAGAIN || errno == EINTR) {
      wait(POLLOUT);
    } else {
      throw Error(Cause::hang_up, "it has hung up");
    }
  }
}

}  // namespace slade::vhost
