#include "core/commit/commit_mark.h"

#include "core/format/label.h"

namespace slade {

CommitMark::CommitMark(rocksdb::Env& environment, const std::string& directory)
    : environment_(environment), path_(directory + "/last-commit") {}

std::uint64_t CommitMark::read() const {
  std::string contents;
  if (!rocksdb::ReadFileToString(&environment_, path_, &contents).ok()) return 0;
  return format::decode_commit_mark(contents).value_or(0);
}

void CommitMark::write(std::uint64_t sequence) {
  if (!file_ && environment_.FileExists(path_).IsNotFound()) {
    rocksdb::WriteStringToFile(&environment_, "", path_).PermitUncheckedError();
  }
  if (!file_ && !environment_.NewRandomRWFile(path_, &file_, {}).ok()) return;
  file_->Write(0, format::encode_commit_mark(sequence)).PermitUncheckedError();
}

}  // namespace slade
