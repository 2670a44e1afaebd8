#include "core/pool/run_note.h"

#include <fstream>

#include "core/base/log.h"
#include "core/io/file_identity.h"

namespace slade {

RunNote RunNote::read(const std::filesystem::path& pool) {
  std::ifstream file(pool / file_name);
  std::string place;
  RunNote note;
  if (!(file >> place >> note.logged_run) || place != identity_in_this_boot(pool)) return {};
  for (std::uint32_t id = 0; file >> id;) note.unwarned.push_back(VolumeId{id});
  return note;
}

void RunNote::write(const std::filesystem::path& pool) const {
  const std::filesystem::path path = pool / file_name;
  std::error_code failure;
  if (boot_id().empty() || (logged_run == 0 && unwarned.empty())) {
    std::filesystem::remove(path, failure);
    return;
  }
  const std::string temporary = path.string() + ".tmp";
  std::ofstream file(temporary);
  file << identity_in_this_boot(pool) << ' ' << logged_run;
  for (const VolumeId id : unwarned) file << ' ' << raw(id);
  file.close();
  if (file) std::filesystem::rename(temporary, path, failure);
  if (file && !failure) return;
  log::warning("cannot write {}, so a redo log that goes missing will not be noticed", path.string());
  for (const std::string& name : {temporary, path.string()}) std::filesystem::remove(name, failure);
}

}  // namespace slade
