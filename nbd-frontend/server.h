#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <set>

#include "core/io/file_descriptor.h"
#include "nbd-frontend/export.h"

namespace slade::nbd {

class Socket;

// Serves NBD on the sockets that it is given. Thread-safe.
class Server {
 public:
  // Handshakes run on `reactor`; a connection then moves to its export's.
  Server(ExportDirectory& exports, BufferPool& buffers, Reactor& reactor)
      : exports_(exports), buffers_(buffers), reactor_(reactor) {}
  // Finishes the requests under way and ends every connection, without waiting for clients to leave.
  ~Server();

  void serve(FileDescriptor socket);

 private:
  Detached run_connection(FileDescriptor descriptor, std::string client);
  Task<> converse(Socket& socket, const std::string& client);
  void shut_down_sockets(int directions);

  ExportDirectory& exports_;
  BufferPool& buffers_;
  Reactor& reactor_;
  std::atomic<bool> stopping_ = false;
  std::mutex mutex_;
  std::condition_variable connection_ended_;
  std::set<int> sockets_;
};

}  // namespace slade::nbd
