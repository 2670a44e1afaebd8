#include "ceph/ownership.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <random>

#include "ceph/checkpoint.h"
#include "ceph/log_objects.h"
#include "ceph/object_device.h"
#include "ceph/owner.h"
#include "core/base/bytes.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/device/pool_directory.h"
#include "core/io/file_identity.h"
#include "core/io/files.h"

namespace slade::ceph {
namespace {

constexpr const char* lock_object = "slade.owner";
// A host may be paused for any time. A process of this directory is dead, and only its last packets can still
// arrive.
constexpr std::chrono::hours fencing_of_another_owner{10 * 365 * 24};
constexpr std::chrono::hours fencing_of_last_run{1};

// What a directory remembers.
struct Claim {
  Location location;
  std::uint64_t tenure = 0;
  std::uint64_t claims = 0;  // as in the last Owner that it tried to record
};

// Whoever may be writing to the pool. Format 1 has only the lock.
struct Holders {
  std::optional<Locker> locker;
  std::optional<Owner> owner;
  std::uint64_t owner_version = 0;
};

std::optional<Claim> read_claim(const std::filesystem::path& directory) {
  const std::filesystem::path path = directory / PoolDirectory::remote_file;
  if (!std::filesystem::exists(path)) return std::nullopt;
  const std::string bytes = read_file(path);
  ByteReader reader(bytes, path.native());
  Claim claim{{reader.text(), reader.text(), reader.text(), reader.text()}, reader.number()};
  if (!reader.at_end()) claim.claims = reader.number();
  reader.finish();
  return claim;
}

void write_claim(const std::filesystem::path& directory, const Claim& claim) {
  ByteWriter writer;
  writer.text(claim.location.conf.native())
      .text(claim.location.pool)
      .text(claim.location.name_space)
      .text(claim.location.user)
      .number(claim.tenure)
      .number(claim.claims);
  replace_file(directory / PoolDirectory::remote_file, writer.view());
}

// It starts the lock's cookie, and is for people too.
std::string owner_name(const PoolDirectory& directory, std::uint64_t tenure) {
  std::array<char, 256> host{};
  gethostname(host.data(), host.size() - 1);
  return fmt::format("{}:{} (tenure {:x})", host.data(),
                     std::filesystem::canonical(directory.path()).string(), tenure);
}

std::string name_in(const Locker& locker) {
  return locker.cookie.substr(0, locker.cookie.rfind('\n'));
}

std::string cookie_of(const Owner& owner) {
  return owner.name + "\n" + owner.place;
}

// The lock first. Read second, it could name a rival that has since replaced the record, and this client
// would fence the winner of a race that it has lost.
Holders find_holders(Session& session) {
  Holders holders{session.cluster().locker(lock_object), {}};
  holders.owner = Owner::read(session, holders.owner_version);
  return holders;
}

Error owned_by(const Session& session, const Holders& holders) {
  std::string owner = "another directory";
  if (holders.owner) {
    owner = fmt::format("{}, at {}", holders.owner->name, holders.owner->address);
  } else if (const std::optional<Locker>& locker = holders.locker) {
    owner = fmt::format("{}, {} at {}", name_in(*locker), locker->client, locker->address);
  }
  return {EBUSY, "{} is owned by {}; --take-over fences that owner, and ceph.namespace makes another pool",
          session.location().description(), printable(owner)};
}

// Refuses every directory but the one that last claimed the pool, at its old path and as it then was.
void require_last_owner(const Session& session, const Holders& holders, const std::string& name,
                        std::uint64_t claims) {
  if (holders.owner && holders.owner->name != name) throw owned_by(session, holders);
  if (holders.locker && name_in(*holders.locker) != name) throw owned_by(session, {holders.locker, {}});
  if (holders.owner && claims < holders.owner->claims) {
    throw Error(EBUSY,
                "this directory is a copy from before the last start of {}, by {} at {}; --take-over fences "
                "that owner, and restores the metadata",
                session.location().description(), printable(name), printable(holders.owner->address));
  }
}

// A copy that keeps times is younger than its contents.
bool is_copied(const std::filesystem::path& file) {
  struct statx status {};
  statx(AT_FDCWD, file.c_str(), 0, STATX_BTIME | STATX_MTIME, &status);
  return std::tie(status.stx_btime.tv_sec, status.stx_btime.tv_nsec) >
         std::tie(status.stx_mtime.tv_sec, status.stx_mtime.tv_nsec);
}

Error owner_unknown(const Location& location) {
  return {EBUSY,
          "the last owner of {} cannot be fenced: its lock was broken, and its address is not recorded. Make "
          "sure that its sladed has ended, say so with \"rados -p {} -N '{}' lock get {} slade\", and use "
          "--take-over",
          location.description(),
          location.pool,
          location.name_space,
          lock_object};
}

// A clone of the whole host has the same name. Only the whole cookie proves that a holder is dead.
void fence(Session& session, const std::string& address, const std::string& cookie, const Owner& self) {
  const bool is_last_run = cookie == cookie_of(self);
  session.cluster().fence(address, is_last_run ? fencing_of_last_run : fencing_of_another_owner);
  if (!is_last_run) log::info("fenced {}", printable(address));
}

// Of several clients that have found the same holders, one returns.
void succeed(Session& session, const Holders& holders, const Owner& self) {
  std::vector<std::string> fenced;
  const auto fence_once = [&](const std::string& address, const std::string& cookie) {
    if (std::find(fenced.begin(), fenced.end(), address) == fenced.end())
      fence(session, address, cookie, self);
    fenced.push_back(address);
  };
  if (holders.owner) fence_once(holders.owner->address, cookie_of(*holders.owner));
  if (holders.locker) fence_once(holders.locker->address, holders.locker->cookie);
  if (!self.replace(session, holders.owner_version)) throw owned_by(session, find_holders(session));
  session.depend_on(Owner::object, self.encode());

  // The locker cannot be a successor, which would have fenced this client before it took the lock.
  if (const std::optional<Locker> locker = session.cluster().locker(lock_object)) {
    fence_once(locker->address, locker->cookie);
    session.cluster().break_lock(lock_object, *locker);
  }
  if (!session.cluster().lock(lock_object, cookie_of(self)))
    throw owned_by(session, {session.cluster().locker(lock_object), {}});
}

// Nobody is fenced for a directory that could not then serve.
void require_fit(const Session& session, const PoolDirectory& directory, const std::optional<Head>& head,
                 bool has_claim) {
  const std::string where = session.location().description();
  if (!has_claim && (!directory.is_new() || std::filesystem::exists(directory.metadata_path()))) {
    throw Error(EINVAL,
                "{} holds a pool on local devices; to move to Ceph, export its volumes and import them into "
                "a new pool",
                directory.path().string());
  }
  if (!directory.is_new() && (!head || head->pool_id != directory.id())) {
    throw Error(ENOENT, "{} does not hold the pool of {}", where, directory.path().string());
  }
}

void restore(Session& session, const Head& head, PoolDirectory& directory) {
  const std::filesystem::path fresh = directory.path() / "metadata.new";
  directory.adopt(head.pool_id);
  std::filesystem::remove_all(fresh);
  download_checkpoint(session, head, fresh);
  std::filesystem::remove_all(directory.metadata_path());
  rename_durably(fresh, directory.metadata_path());
  log::info("restored the metadata from {}", session.location().description());
}

}  // namespace

std::optional<Location> recorded_location(const std::filesystem::path& directory) {
  const std::optional<Claim> claim = read_claim(directory);
  return claim ? std::optional(claim->location) : std::nullopt;
}

Head visit_pool(Session& session, const std::filesystem::path& directory) {
  session.forbid_changes();
  const std::optional<Claim> claim = read_claim(directory);
  const std::optional<Head> head = Head::read(session);
  if (!claim || !head)
    throw Error(ENOENT, "{} does not hold the pool of {}", session.location().description(),
                directory.string());
  if (head->tenure != claim->tenure) throw owned_by(session, find_holders(session));
  session.depend_on(Head::object, "");
  return *head;
}

Head claim_pool(Session& session, PoolDirectory& directory, bool takes_over) {
  const std::optional<Claim> claim = read_claim(directory.path());
  std::optional<Head> head = Head::read(session);
  require_fit(session, directory, head, claim.has_value());
  const Holders holders = find_holders(session);

  std::random_device source;
  const std::uint64_t tenure =
      claim && !takes_over ? claim->tenure : std::uint64_t{source()} << 32 | source();
  const Owner self{holders.owner ? holders.owner->claims + 1 : 1, session.cluster().address(),
                   owner_name(directory, tenure), identity_in_this_boot(directory.path())};
  const auto is_anothers = [&] { return !takes_over && head && head->tenure != tenure; };
  if (is_anothers()) throw owned_by(session, holders);
  if (!takes_over) require_last_owner(session, holders, self.name, claim ? claim->claims : 0);
  if (!holders.owner && !holders.locker) {
    if (takes_over && !head)
      throw Error(ENOENT, "there is no pool in {} to take over", session.location().description());
    // Only in the owner's own directory, which is locked, is it plain that there is nobody to fence.
    if (head &&
        (!claim || claim->tenure != head->tenure || is_copied(directory.path() / PoolDirectory::remote_file)))
      throw owner_unknown(session.location());
  }
  write_claim(directory.path(), {session.location(), tenure, self.claims});
  succeed(session, holders, self);

  // Only now can it no longer change.
  head = Head::read(session);
  if (is_anothers()) throw owned_by(session, {});
  if (!head) {
    clear_unfinished_device(session);
    log_objects().discard(session, 0, Striping::object_bytes);
    std::filesystem::remove_all(directory.metadata_path());
    return {.tenure = tenure};
  }
  // The tenure is written last, so a restore that is cut short must be asked for again.
  if (takes_over || directory.is_new() || !std::filesystem::exists(directory.metadata_path()))
    restore(session, *head, directory);
  head->tenure = tenure;
  // Even if that is no change: the head's format version keeps out a release that records no address.
  head->write(session);
  return *head;
}

}  // namespace slade::ceph
