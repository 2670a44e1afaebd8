#include "ceph/ownership.h"

#include <unistd.h>

#include <array>
#include <random>

#include "ceph/checkpoint.h"
#include "ceph/log_objects.h"
#include "ceph/object_device.h"
#include "core/format/bytes.h"
#include "core/io/file_identity.h"
#include "core/io/files.h"
#include "core/log.h"
#include "core/store/pool_directory.h"
#include "core/text.h"

namespace slade::ceph {
namespace {

constexpr const char* owner_object = "slade.owner";
// A host may be paused for any time. A process of this directory is dead, and only its last packets can still
// arrive.
constexpr std::chrono::hours fencing_of_another_owner{10 * 365 * 24};
constexpr std::chrono::hours fencing_of_last_run{1};

struct Claim {
  Location location;
  std::uint64_t tenure = 0;
};

std::optional<Claim> read_claim(const std::filesystem::path& directory) {
  const std::filesystem::path path = directory / PoolDirectory::remote_file;
  if (!std::filesystem::exists(path)) return std::nullopt;
  const std::string bytes = read_file(path);
  format::ByteReader reader(bytes, path.native());
  Claim claim{{reader.text(), reader.text(), reader.text(), reader.text()}, reader.number()};
  reader.finish();
  return claim;
}

void write_claim(const std::filesystem::path& directory, const Location& location, std::uint64_t tenure) {
  format::ByteWriter writer;
  writer.text(location.conf.native())
      .text(location.pool)
      .text(location.name_space)
      .text(location.user)
      .number(tenure);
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

Error owned_by(const Session& session, const std::optional<Locker>& locker) {
  const std::string owner =
      locker ? fmt::format("{}, {} at {}", printable(name_in(*locker)), locker->client, locker->address)
             : "another directory";
  return {EBUSY, "{} is owned by {}; --take-over fences that owner, and ceph.namespace makes another pool",
          session.location().description(), owner};
}

void take_lock(Session& session, const std::optional<Locker>& locker, const std::string& cookie) {
  if (locker)
    session.cluster().evict(owner_object, *locker,
                            locker->cookie == cookie ? fencing_of_last_run : fencing_of_another_owner);
  if (!session.cluster().lock(owner_object, cookie))
    throw owned_by(session, session.cluster().locker(owner_object));
}

// Nobody is fenced for a directory that could not then serve.
void require_fit(const Session& session, const PoolDirectory& directory, const std::optional<Head>& head,
                 bool has_claim, bool takes_over) {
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
  if (takes_over && !head && !session.cluster().locker(owner_object))
    throw Error(ENOENT, "there is no pool in {} to take over", where);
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

void require_tenure(Session& session, const std::filesystem::path& directory) {
  const std::optional<Claim> claim = read_claim(directory);
  const std::optional<Head> head = Head::read(session);
  if (!claim || !head || head->tenure != claim->tenure)
    throw owned_by(session, session.cluster().locker(owner_object));
}

Head claim_pool(Session& session, PoolDirectory& directory, bool takes_over) {
  const std::optional<Claim> claim = read_claim(directory.path());
  std::optional<Head> head = Head::read(session);
  require_fit(session, directory, head, claim.has_value(), takes_over);

  std::random_device source;
  const std::uint64_t tenure =
      claim && !takes_over ? claim->tenure : std::uint64_t{source()} << 32 | source();
  // A clone of the whole host has the same name. Only the whole cookie proves that the locker is dead.
  const std::string name = owner_name(directory, tenure);
  const std::string cookie = name + "\n" + identity_in_this_boot(directory.path());
  const std::optional<Locker> locker = session.cluster().locker(owner_object);
  const auto is_anothers = [&] { return !takes_over && head && head->tenure != tenure; };
  if (is_anothers() || (!takes_over && locker && name_in(*locker) != name)) throw owned_by(session, locker);
  write_claim(directory.path(), session.location(), tenure);
  take_lock(session, locker, cookie);
  if (takes_over && locker) log::info("fenced {}", printable(name_in(*locker)));

  // Only now can it no longer change.
  head = Head::read(session);
  if (is_anothers()) throw owned_by(session, std::nullopt);
  if (!head) {
    clear_unfinished_device(session);
    log_objects().discard(session, 0, Striping::object_bytes);
    std::filesystem::remove_all(directory.metadata_path());
    return {.tenure = tenure};
  }
  // The tenure is written last, so a restore that is cut short must be asked for again.
  if (takes_over || directory.is_new() || !std::filesystem::exists(directory.metadata_path()))
    restore(session, *head, directory);
  if (std::exchange(head->tenure, tenure) != tenure) head->write(session);
  return *head;
}

}  // namespace slade::ceph
