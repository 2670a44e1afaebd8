#include "ceph/log_objects.h"

#include "core/base/error.h"
#include "core/format/commit_record.h"

namespace slade::ceph {

Striping log_objects() {
  return {"slade.log"};
}

std::uint64_t visit_commits(Session& session, std::uint64_t from, const RemoteStore::Replay& visit) {
  std::string read;
  std::string_view rest;
  const auto have = [&](std::uint64_t bytes) {
    if (rest.size() >= bytes) return;
    read = std::string(rest) + log_objects().read(session, from + rest.size(),
                                                  std::max(bytes - rest.size(), Striping::object_bytes));
    rest = read;
  };
  // It ends with a record that was cut short, or with what is left of one behind a later record.
  for (;;) {
    have(format::CommitRecord::header_bytes);
    const std::optional<std::uint64_t> length = format::commit_length({0, from}, rest);
    if (length) have(*length);
    const std::optional<format::CommitRecord> record = format::decode_commit({0, from}, rest);
    if (!record) return from;
    rest.remove_prefix(*length);
    visit(record->batch, from += *length);
  }
}

// A record that was cut short is the log's last. One with another behind it, or a log that ends before what
// is known to be in it, shows that objects have been damaged or removed.
void require_true_end(Session& session, std::uint64_t start, std::uint64_t end) {
  bool is_sound = end == start || !log_objects().read(session, end - 1, 1).empty();
  const std::uint64_t next_object = (end / Striping::object_bytes + 1) * Striping::object_bytes;
  for (const std::uint64_t first : {end + 1, next_object}) {
    const std::string bytes = log_objects().read(session, first, Striping::object_bytes);
    for (std::size_t at = 0; is_sound && at < bytes.size(); ++at)
      is_sound =
          bytes[at] != 0 || !format::commit_length({0, first + at}, std::string_view(bytes).substr(at));
  }
  if (is_sound) return;
  const Request place = log_objects().first_part(Request::Kind::read, end, 1);
  throw Error(Cause::damage,
              "commits that were durable are gone: in {}, the object {} is missing or damaged at byte {}",
              session.location().description(), place.object, place.offset);
}

}  // namespace slade::ceph
