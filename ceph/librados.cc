// librados is loaded only when a pool needs it, so that other hosts need no Ceph.
#include <dlfcn.h>
#include <rados/librados.h>

#include <array>
#include <map>
#include <vector>

#include "ceph/cluster.h"
#include "core/base/error.h"
#include "core/base/mutex.h"
#include "core/io/files.h"

namespace slade::ceph {
namespace {

void* librados_symbol(const char* name) {
  static void* const library = dlopen("librados.so.2", RTLD_NOW | RTLD_LOCAL | RTLD_NODELETE);
  if (library == nullptr)
    throw Error(ENOTSUP, "a pool in Ceph needs librados.so.2; install the package librados2");
  void* const found = dlsym(library, name);
  if (found == nullptr) throw Error(ENOTSUP, "this librados is too old: it lacks {}", name);
  return found;
}

// NOLINTBEGIN(bugprone-macro-parentheses): it declares the name.
#define RADOS_FUNCTION(name) \
  decltype(&rados_##name) name = reinterpret_cast<decltype(&rados_##name)>(librados_symbol("rados_" #name))
// NOLINTEND(bugprone-macro-parentheses)

struct Functions {
  RADOS_FUNCTION(create);
  RADOS_FUNCTION(conf_read_file);
  RADOS_FUNCTION(conf_set);
  RADOS_FUNCTION(connect);
  RADOS_FUNCTION(shutdown);
  RADOS_FUNCTION(getaddrs);
  RADOS_FUNCTION(cluster_stat);
  RADOS_FUNCTION(mon_command);
  RADOS_FUNCTION(buffer_free);
  RADOS_FUNCTION(ioctx_create);

  RADOS_FUNCTION(ioctx_get_id);
  RADOS_FUNCTION(ioctx_set_namespace);
  RADOS_FUNCTION(ioctx_pool_requires_alignment2);
  RADOS_FUNCTION(set_pool_full_try);
  RADOS_FUNCTION(aio_create_completion2);
  RADOS_FUNCTION(aio_get_return_value);
  RADOS_FUNCTION(aio_get_version);
  RADOS_FUNCTION(aio_release);
  RADOS_FUNCTION(aio_cancel);
  RADOS_FUNCTION(aio_read);
  RADOS_FUNCTION(aio_write_op_operate);
  RADOS_FUNCTION(create_write_op);
  RADOS_FUNCTION(release_write_op);
  RADOS_FUNCTION(write_op_assert_version);
  RADOS_FUNCTION(write_op_create);
  RADOS_FUNCTION(write_op_write);
  RADOS_FUNCTION(write_op_write_full);
  RADOS_FUNCTION(write_op_zero);
  RADOS_FUNCTION(write_op_remove);
  RADOS_FUNCTION(lock_exclusive);
  RADOS_FUNCTION(list_lockers);
  RADOS_FUNCTION(break_lock);
  RADOS_FUNCTION(blocklist_add);
  RADOS_FUNCTION(wait_for_latest_osdmap);
};

const Functions& rados() {
  static const Functions functions;
  return functions;
}

constexpr const char* lock_name = "slade";

// These override ceph.conf. A time-out would turn an outage into a failed write, and a throttle would block a
// reactor; the buffer pool bounds what is in flight.
constexpr std::array<std::pair<const char*, const char*>, 8> fixed_settings{{
    {"client_mount_timeout", "5"},
    {"rados_osd_op_timeout", "0"},
    {"rados_mon_op_timeout", "30"},
    {"objecter_inflight_ops", "0"},
    {"objecter_inflight_op_bytes", "0"},
    {"log_to_stderr", "false"},
    {"err_to_stderr", "false"},
    {"log_max_recent", "100"},
}};

Error connection_failure(int code, const Location& location) {
  const std::string conf = location.conf.string();
  if (code == ETIMEDOUT) return {code, "no Ceph monitor of {} has answered within seconds", conf};
  if (code == EACCES || code == EPERM || code == EIO)
    return {EACCES, "Ceph has refused the key of client.{}; check ceph.user, and the keyring in {}",
            location.user, conf};
  return Error::system(
      code, "cannot connect to Ceph as client.{}; check that {} names a monitor, and a keyring with its key",
      location.user, conf);
}

class RadosCluster final : public Cluster {
 public:
  explicit RadosCluster(const Location& location) : location_(location) {
    read_file(location.conf);
    rados_t handle = nullptr;
    require(rados().create(&handle, location.user.c_str()), "set up a client for");
    cluster_.reset(handle);
    if (rados().conf_read_file(handle, location.conf.c_str()) < 0)
      throw Error(EINVAL, "{} is not a valid ceph.conf", location.conf.string());
    for (const auto& [key, value] : fixed_settings)
      require(rados().conf_set(handle, key, value), "set up a client for");
    if (const int result = rados().connect(handle); result < 0) throw connection_failure(-result, location);

    context_ = open_context();
    lock_context_ = open_context();
    rados().set_pool_full_try(lock_context_);
    int needs_alignment = 0;
    require(rados().ioctx_pool_requires_alignment2(context_, &needs_alignment), "open");
    if (needs_alignment != 0)
      throw Error(EINVAL, "{} is erasure-coded, and needs allow_ec_overwrites", location.description());
  }

  void submit(const Request& request, Done done) override {
    rados_completion_t completion = nullptr;
    rados().aio_create_completion2(this, complete, &completion);
    {
      const Lock lock(mutex_);
      under_way_.emplace(completion, Pending{{completion, rados().aio_release},
                                             std::move(done),
                                             request.version,
                                             request.only_at_version.has_value(),
                                             request.waits_for_room()});
    }
    const int result = request.kind == Request::Kind::read
                           ? rados().aio_read(context_, request.object.c_str(), completion, request.into,
                                              request.length, request.offset)
                           : submit_change(request, completion);
    if (result < 0) take(completion).done(result);
  }

  void recall_writes() override {
    std::vector<std::shared_ptr<void>> completions;
    {
      const Lock lock(mutex_);
      for (const auto& [key, pending] : under_way_) {
        if (pending.waits_for_room) completions.push_back(pending.completion);
      }
    }
    for (const std::shared_ptr<void>& completion : completions)
      rados().aio_cancel(context_, completion.get());
  }

  std::string address() override {
    char* text = nullptr;
    require(rados().getaddrs(cluster_.get(), &text), "find this client's address in");
    const std::unique_ptr<char, void (*)(void*)> owned(text, free);
    // It may be a list, whose entries differ only in their protocols. The blocklist ignores those.
    std::string_view first = text;
    if (first.ends_with(']')) first = first.substr(1, first.find_first_of(",]", first.find('/')) - 1);
    if (first.starts_with("v1:") || first.starts_with("v2:")) first.remove_prefix(3);
    return std::string(first);
  }

  void fence(const std::string& address, std::chrono::seconds duration) override {
    std::string copy = address;
    require(rados().blocklist_add(cluster_.get(), copy.data(), static_cast<std::uint32_t>(duration.count())),
            "blocklist the last owner of");
    // Every later request carries this map's number, and an OSD fetches the map before it serves one.
    require(rados().wait_for_latest_osdmap(cluster_.get()), "get the map of");
  }

  std::optional<Locker> locker(const std::string& object) override {
    std::array<std::array<char, 8192>, 4> texts{};
    std::array<std::size_t, 4> lengths{};
    lengths.fill(texts[0].size() - 1);
    int is_exclusive = 0;
    const ssize_t count = rados().list_lockers(context_, object.c_str(), lock_name, &is_exclusive,
                                               texts[0].data(), lengths.data(), texts[1].data(), &lengths[1],
                                               texts[2].data(), &lengths[2], texts[3].data(), &lengths[3]);
    if (count == 0 || count == -ENOENT) return std::nullopt;
    require(static_cast<int>(count), "find the owner of");
    return Locker{texts[1].data(), texts[2].data(), texts[3].data()};
  }

  bool lock(const std::string& object, const std::string& cookie) override {
    const int result =
        rados().lock_exclusive(lock_context_, object.c_str(), lock_name, cookie.c_str(), "", nullptr, 0);
    if (result != -EBUSY) require(result, "lock");
    return result == 0;
  }

  void break_lock(const std::string& object, const Locker& locker) override {
    const int result = rados().break_lock(lock_context_, object.c_str(), lock_name, locker.client.c_str(),
                                          locker.cookie.c_str());
    if (result != -ENOENT) require(result, "break the lock on");
  }

  std::uint64_t raw_bytes() override {
    rados_cluster_stat_t usage{};
    require(rados().cluster_stat(cluster_.get(), &usage), "find the size of");
    return usage.kb * 1024;
  }

  std::int64_t pool_id() override { return rados().ioctx_get_id(context_); }

  std::string ask_monitor(const std::string& command) override {
    const char* text = command.c_str();
    char* output = nullptr;
    std::size_t length = 0;
    require(rados().mon_command(cluster_.get(), &text, 1, "", 0, &output, &length, nullptr, nullptr),
            "ask a monitor about");
    std::string answer(output, length);
    rados().buffer_free(output);
    return answer;
  }

 private:
  struct Pending {
    std::shared_ptr<void> completion;
    Done done;
    std::uint64_t* version = nullptr;
    bool is_conditional = false;
    bool waits_for_room = false;
  };

  [[nodiscard]] rados_ioctx_t open_context() const {
    rados_ioctx_t context = nullptr;
    const int result = rados().ioctx_create(cluster_.get(), location_.pool.c_str(), &context);
    if (result == -ENOENT) throw Error(ENOENT, "the Ceph cluster has no pool named \"{}\"", location_.pool);
    require(result, "open");
    rados().ioctx_set_namespace(context, location_.name_space.c_str());
    return context;
  }

  Pending take(rados_completion_t completion) {
    const Lock lock(mutex_);
    return std::move(under_way_.extract(completion).mapped());
  }

  static void complete(rados_completion_t completion, void* self) {
    const Pending pending = static_cast<RadosCluster*>(self)->take(completion);
    const int result = rados().aio_get_return_value(completion);
    if (pending.version != nullptr) *pending.version = result < 0 ? 0 : rados().aio_get_version(completion);
    const bool is_outdated =
        pending.is_conditional && (result == -EEXIST || result == -ERANGE || result == -EOVERFLOW);
    pending.done(is_outdated ? -outdated : result);
  }

  int submit_change(const Request& request, rados_completion_t completion) const {
    using Kind = Request::Kind;
    const std::unique_ptr<void, void (*)(void*)> change(rados().create_write_op(), rados().release_write_op);
    if (request.only_at_version == 0) {
      rados().write_op_create(change.get(), LIBRADOS_CREATE_EXCLUSIVE, nullptr);
    } else if (request.only_at_version) {
      rados().write_op_assert_version(change.get(), *request.only_at_version);
    }
    if (request.kind == Kind::write)
      rados().write_op_write(change.get(), request.from, request.length, request.offset);
    if (request.kind == Kind::replace)
      rados().write_op_write_full(change.get(), request.from, request.length);
    if (request.kind == Kind::zero) rados().write_op_zero(change.get(), request.offset, request.length);
    if (request.kind == Kind::remove) rados().write_op_remove(change.get());
    const int flags = (request.waits_for_room() ? 0 : LIBRADOS_OPERATION_FULL_TRY) |
                      (request.at_full_mark == Request::AtFullMark::pass ? LIBRADOS_OPERATION_FULL_FORCE : 0);
    return rados().aio_write_op_operate(change.get(), context_, completion, request.object.c_str(), nullptr,
                                        flags);
  }

  void require(int result, std::string_view verb) const {
    if (result == -EPERM || result == -EACCES)
      throw Error(EACCES, "client.{} may not {} {}; check its caps", location_.user, verb,
                  location_.description());
    if (result == -fenced) throw Error(EIO, "{}", fencing_message(location_));
    if (result < 0) throw Error::system(-result, "cannot {} {}", verb, location_.description());
  }

  const Location location_;
  Mutex mutex_;
  std::map<rados_completion_t, Pending> under_way_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<void, void (*)(void*)> cluster_{nullptr, rados().shutdown};
  // Never destroyed: a request that is under way uses it until the shutdown, and that frees what destroying
  // needs.
  rados_ioctx_t context_ = nullptr;
  // Its calls do not wait for room, so that a daemon can start in a full pool.
  rados_ioctx_t lock_context_ = nullptr;
};

}  // namespace

std::unique_ptr<Cluster> Cluster::connect(const Location& location) {
  return std::make_unique<RadosCluster>(location);
}

}  // namespace slade::ceph
