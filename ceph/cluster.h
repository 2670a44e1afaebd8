#pragma once

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>

namespace slade::ceph {

// Where a pool is kept.
struct Location {
  std::filesystem::path conf;
  std::string pool;
  std::string name_space;
  std::string user = "admin";

  [[nodiscard]] std::string description() const {
    return "Ceph pool " + pool + (name_space.empty() ? "" : ", namespace " + name_space);
  }
  bool operator==(const Location&) const = default;
};

inline std::string fencing_message(const Location& location) {
  return "this daemon has been fenced: another has taken over " + location.description();
}

// One request on one object. It is atomic, and durable on every replica when it ends.
struct Request {
  enum class Kind { read, write, replace, zero, remove };
  // What a write does in a pool that is marked full. Zeroing and removing always go ahead.
  enum class AtFullMark {
    wait,  // for room, or until it is recalled. It alone respects an OSD's fail-safe limit
    fail,  // with ENOSPC or EDQUOT, if it would add to the pool
    pass,
  };

  Kind kind = Kind::read;
  std::string object;
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  char* into = nullptr;        // must last until it ends
  const char* from = nullptr;  // is copied at once
  AtFullMark at_full_mark = AtFullMark::wait;
  // An object's version rises with each change, and is 0 while it does not exist.
  std::uint64_t* version = nullptr;  // gets it
  // A change then fails, with Cluster::outdated, unless the object has this version.
  std::optional<std::uint64_t> only_at_version{};

  [[nodiscard]] bool is_write() const { return kind == Kind::write || kind == Kind::replace; }
  [[nodiscard]] bool waits_for_room() const { return is_write() && at_full_mark == AtFullMark::wait; }
};

struct Locker {
  std::string client;
  std::string cookie;
  std::string address;
};

// One connection to a namespace of a Ceph pool: the part of librados that is used here. Thread-safe. Nothing
// times out once it is connected. Calls that block throw an Error.
class Cluster {
 public:
  // The error of a client that has been blocklisted.
  static constexpr int fenced = ESHUTDOWN;
  static constexpr int outdated = ESTALE;
  static constexpr int recalled = ECANCELED;

  // Gets the bytes read, or 0, or a negated errno value. It runs on a thread of librados, and must not block.
  using Done = std::function<void(int)>;

  // Gives up within seconds, naming the cause.
  static std::unique_ptr<Cluster> connect(const Location& location);
  virtual ~Cluster() = default;

  // Never blocks.
  virtual void submit(const Request& request, Done done) = 0;
  // Ends every write that would wait at the full mark, with `recalled`. One that has left may still happen,
  // but not after a later request on its object.
  virtual void recall_writes() = 0;

  // Names this connection and no other, as the blocklist does.
  virtual std::string address() = 0;
  // Blocklists an address. No OSD that has served this client since will serve that one.
  virtual void fence(const std::string& address, std::chrono::seconds duration) = 0;

  // Locks are advisory: they keep nobody from writing, and anybody can break them.
  virtual std::optional<Locker> locker(const std::string& object) = 0;
  // False if another client has it.
  virtual bool lock(const std::string& object, const std::string& cookie) = 0;
  virtual void break_lock(const std::string& object, const Locker& locker) = 0;

  // Of all OSDs, before replication.
  virtual std::uint64_t raw_bytes() = 0;
  // It stays the same when the pool is renamed.
  virtual std::int64_t pool_id() = 0;
  // Gives a monitor's answer to a command in JSON.
  virtual std::string ask_monitor(const std::string& command) = 0;
};

}  // namespace slade::ceph
