#include "core/commit/last_commit_file.h"

#include "core/format/label.h"

namespace slade {

LastCommitFile::LastCommitFile(rocksdb::Env& environment, const std::string& directory)
    : environment_(environment), path_(directory + "/last-commit") {}

std::uint64_t LastCommitFile::read() const {
  std::string contents;
  if (!rocksdb::ReadFileToString(&environment_, path_, &contents).ok()) return 0;
  return format::decode_last_commit(contents).value_or(0);
}

void LastCommitFile::write(std::uint64_t sequence) {
  if (!file_ && environment_.FileExists(path_).IsNotFound()) {
    rocksdb::WriteStringToFile(&environment_, "", path_).PermitUncheckedError();
  }
  if (!file_ && !environment_.NewRandomRWFile(path_, &file_, {}).ok()) return;
  file_->Write(0, format::encode_last_commit(sequence)).PermitUncheckedError();
}

}  // namespace slade
