#include "core/commit/remote_sink.h"

namespace slade {

std::uint64_t remote_position(const Metadata& metadata) {
  const std::optional<std::string> position = metadata.get(format::remote_log_key());
  return position ? format::decode_log_position(*position).offset : 0;
}

RemoteSink::RemoteSink(Metadata& metadata, RemoteStore& remote) : metadata_(metadata), remote_(remote) {
  remote_.replay(remote_position(metadata_), [this](std::string_view encoded, std::uint64_t end) {
    Metadata::Batch batch(metadata_);
    batch.add_encoded(encoded);
    apply(batch, end);
  });
}

RemoteSink::~RemoteSink() {
  if (has_started_) remote_.stop();
}

void RemoteSink::start(FailureState& failure) {
  remote_.start(metadata_, failure);
  has_started_ = true;
}

void RemoteSink::commit(const Commit& commit, const std::function<void()>& sync_data) {
  sync_data();
  if (!commit.batch.empty()) write(commit.batch);
}

void RemoteSink::apply(Metadata::Batch& batch, std::uint64_t end) {
  batch.put(format::remote_log_key(), format::encode(format::LogPosition{0, end}));
  metadata_.write(batch, Metadata::Write::unsynced);
}

}  // namespace slade
