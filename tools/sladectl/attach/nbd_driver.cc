#include "tools/sladectl/attach/nbd_driver.h"

#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>

#include <algorithm>

#include "core/base/error.h"
#include "tools/sladectl/attach/spawn.h"

namespace slade::ctl {
namespace {

// Requests wait for a daemon that is down. This is close to the most that the kernel's timers hold.
constexpr std::uint64_t seconds_before_giving_up = std::uint64_t{20} * 24 * 3600;

int note_device(nl_msg* message, void* devices) {
  if (nlattr* index = nlmsg_find_attr(nlmsg_hdr(message), GENL_HDRLEN, NBD_ATTR_INDEX)) {
    static_cast<std::vector<unsigned>*>(devices)->push_back(nla_get_u32(index));
  }
  return NL_OK;
}

}  // namespace

class NbdDriver::Request {
 public:
  Request(int family, std::uint8_t command, std::optional<unsigned> device) {
    require(message_ && genlmsg_put(get(), NL_AUTO_PORT, NL_AUTO_SEQ, family, 0, 0, command,
                                    NBD_GENL_VERSION) != nullptr);
    if (device) require(nla_put_u32(get(), NBD_ATTR_INDEX, *device) == 0);
  }

  [[nodiscard]] nl_msg* get() const { return message_.get(); }
  void add(int attribute, std::uint64_t value) const { require(nla_put_u64(get(), attribute, value) == 0); }
  void add_label(const std::string& label) const {
    require(nla_put_string(get(), NBD_ATTR_BACKEND_IDENTIFIER, label.c_str()) == 0);
  }

  void add_sockets(const Connections& connections) const {
    nlattr* list = nla_nest_start(get(), NBD_ATTR_SOCKETS);
    for (const FileDescriptor& socket : connections.sockets) {
      nlattr* item = nla_nest_start(get(), NBD_SOCK_ITEM);
      require(list != nullptr && item != nullptr &&
              nla_put_u32(get(), NBD_SOCK_FD, static_cast<std::uint32_t>(socket.get())) == 0);
      nla_nest_end(get(), item);
    }
    nla_nest_end(get(), list);
  }

 private:
  static void require(bool holds) {
    if (!holds) throw Error(ENOMEM, "cannot build a netlink message");
  }

  std::unique_ptr<nl_msg, void (*)(nl_msg*)> message_{nlmsg_alloc(), nlmsg_free};
};

NbdDriver::NbdDriver() : socket_(nl_socket_alloc(), nl_socket_free) {
  if (const int result = socket_ ? genl_connect(socket_.get()) : -NLE_NOMEM; result < 0) {
    throw Error(EIO, "cannot reach the kernel's nbd module through netlink: {}", nl_geterror(result));
  }
  family_ = genl_ctrl_resolve(socket_.get(), NBD_GENL_FAMILY_NAME);
  // Asking for the module does not load it.
  if (family_ < 0 && run_quietly({"/sbin/modprobe", "nbd"}))
    family_ = genl_ctrl_resolve(socket_.get(), NBD_GENL_FAMILY_NAME);
  if (family_ < 0) {
    throw Error(ENODEV,
                "the kernel's nbd module is not loaded; try \"modprobe nbd\". QEMU needs no device: give it "
                "the volume's NBD URI");
  }
  nl_socket_modify_cb(socket_.get(), NL_CB_VALID, NL_CB_CUSTOM, note_device, &named_devices_);
  nl_socket_disable_seq_check(socket_.get());
}

std::optional<unsigned> NbdDriver::send(const Request& request, const std::string& action) {
  named_devices_.clear();
  int result = nl_send_auto(socket_.get(), request.get());
  if (result >= 0) result = nl_wait_for_ack(socket_.get());
  if (result == -NLE_PERM) throw Error(EPERM, "cannot {}: only root may", action);
  if (result == -NLE_BUSY) throw Error(EBUSY, "cannot {}: it is in use", action);
  if (result < 0)
    throw Error(EIO, "cannot {}: {}; the kernel's log has the cause", action, nl_geterror(result));
  return named_devices_.empty() ? std::nullopt : std::optional(named_devices_.back());
}

unsigned NbdDriver::connect(std::optional<unsigned> device, const std::string& label,
                            const Connections& connections, unsigned sector_bytes,
                            std::chrono::seconds time_out) {
  const Request request(family_, NBD_CMD_CONNECT, device);
  request.add(NBD_ATTR_SIZE_BYTES, connections.size_bytes);
  request.add(NBD_ATTR_BLOCK_SIZE_BYTES, sector_bytes);
  request.add(NBD_ATTR_SERVER_FLAGS, connections.flags);
  request.add(NBD_ATTR_TIMEOUT,
              connections.sockets.size() == 1 ? 0 : static_cast<std::uint64_t>(time_out.count()));
  request.add(NBD_ATTR_DEAD_CONN_TIMEOUT, seconds_before_giving_up);
  request.add_label(label);
  request.add_sockets(connections);
  const std::optional<unsigned> chosen =
      send(request, device ? fmt::format("connect /dev/nbd{}", *device) : "connect a device");
  if (!chosen) throw Error(EIO, "the kernel did not say which device it connected");
  return *chosen;
}

void NbdDriver::reconnect(unsigned device, const std::string& label, const Connections& connections) {
  const Request request(family_, NBD_CMD_RECONFIGURE, device);
  request.add_label(label);
  request.add_sockets(connections);
  send(request, fmt::format("reconnect /dev/nbd{}", device));
}

void NbdDriver::set_time_out(unsigned device, const std::string& label, std::chrono::seconds time_out) {
  const Request request(family_, NBD_CMD_RECONFIGURE, device);
  request.add_label(label);
  request.add(NBD_ATTR_TIMEOUT, static_cast<std::uint64_t>(time_out.count()));
  send(request, fmt::format("set the time-out of /dev/nbd{}", device));
}

void NbdDriver::resize(unsigned device, const std::string& label, std::uint64_t size_bytes) {
  const Request request(family_, NBD_CMD_RECONFIGURE, device);
  request.add_label(label);
  request.add(NBD_ATTR_SIZE_BYTES, size_bytes);
  send(request, fmt::format("resize /dev/nbd{}", device));
}

void NbdDriver::disconnect(unsigned device) {
  send(Request(family_, NBD_CMD_DISCONNECT, device), fmt::format("disconnect /dev/nbd{}", device));
}

int NbdDriver::watch_links() {
  int result = genl_ctrl_resolve_grp(socket_.get(), NBD_GENL_FAMILY_NAME, NBD_GENL_MCAST_GROUP_NAME);
  if (result >= 0) result = nl_socket_add_membership(socket_.get(), result);
  if (result >= 0) result = nl_socket_set_nonblocking(socket_.get());
  if (result < 0) throw Error(EIO, "cannot watch the kernel's NBD connections: {}", nl_geterror(result));
  return nl_socket_get_fd(socket_.get());
}

bool NbdDriver::has_lost_link(unsigned device) {
  named_devices_.clear();
  // News that overflowed the socket may have been of this device.
  const int result = nl_recvmsgs_default(socket_.get());
  return (result < 0 && result != -NLE_AGAIN) ||
         std::find(named_devices_.begin(), named_devices_.end(), device) != named_devices_.end();
}

}  // namespace slade::ctl
