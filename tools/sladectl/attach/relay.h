#pragma once

#include <filesystem>
#include <list>

#include "nbd-frontend/request.h"
#include "tools/sladectl/attach/attachment.h"

namespace slade::ctl {

// Stands between the kernel and sladed, so that the kernel's connections outlive a restart of the daemon.
// It carries out one request at a time, so none can overtake one that the kernel has given up on.
class Relay {
 public:
  Relay(std::filesystem::path pool, Attachment attachment);

  // Gives the kernel a connection to this for each of its dead ones.
  void replace_dead_links(NbdDriver& driver);
  [[nodiscard]] std::size_t links() const { return links_.size(); }

  // Sends the reply that is held, if one is. Then waits a moment for a request, has the daemon carry it out,
  // however long that is away, and holds the reply.
  void step();
  void send_reply();
  // Whether a reply is held, and no request is waiting.
  [[nodiscard]] bool holds_last_reply() const;
  // Answers all that the kernel has sent so far.
  void catch_up();
  // The kernel's next request fails to go out, and so waits for a new connection, not for its time-out.
  void refuse_requests();

 private:
  struct Link {
    FileDescriptor socket;
    std::int64_t owed_bytes = 0;  // for catch_up()
  };

  bool receive(Link& link);
  // Gives an errno value, or 0.
  int carry_out(const nbd::Request& request, std::string& data, const Link& link);

  const std::filesystem::path pool_;
  const Attachment attachment_;
  std::list<Link> links_;  // the one served last is at the end
  std::string reply_;      // for that one
  NbdHandle daemon_;
};

}  // namespace slade::ctl
