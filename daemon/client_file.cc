#include "daemon/client_file.h"

#include <fcntl.h>

#include "core/base/bytes.h"
#include "core/base/log.h"
#include "core/format/records.h"
#include "core/io/file_identity.h"
#include "core/io/files.h"

namespace slade {
namespace {

// The first place says whose file it is.
constexpr std::size_t place_bytes = 1024;
constexpr std::size_t most_text_bytes = 256;

std::uint64_t sum_of(std::string_view text) {
  return format::checksum(std::as_bytes(std::span(text)));
}

std::string header_for(const std::filesystem::path& pool) {
  return ByteWriter().fixed(sum_of(lasting_identity(pool))).fixed(sum_of(pool.native())).take();
}

std::string read_if_present(const std::filesystem::path& file) {
  try {
    return read_file(file);
  } catch (const Error& error) {
    if (!error.is(Cause::missing))
      log::warning("the clients of the last run are not known: {}", error.what());
    return {};
  }
}

}  // namespace

std::string encode(const ClientRecord& record) {
  const SocketPeer& peer = record.peer;
  const ProcessId process = peer.process.value_or(ProcessId());
  ByteWriter body;
  body.text(record.export_name).number(raw(record.volume));
  body.text(peer.description.substr(0, most_text_bytes)).text(peer.host).text(peer.program);
  body.number(peer.is_local ? 1 : 0)
      .number(static_cast<std::uint64_t>(process.pid))
      .number(process.started_at);
  body.number(peer.socket_inode);
  body.text(record.identity.substr(0, most_text_bytes)).text(record.boot);
  body.number(record.size_bytes).number(record.may_write ? 1 : 0).number(record.is_overridden ? 1 : 0);
  return ByteWriter().text(body.view()).fixed(sum_of(body.view())).take();
}

std::optional<ClientRecord> decode_client(std::string_view bytes) {
  try {
    ByteReader whole(bytes, "a client's record");
    const std::string text = whole.text();
    whole.require(whole.fixed<std::uint64_t>() == sum_of(text));
    ByteReader body(text, "a client's record");
    ClientRecord record{body.text(), body.number_up_to(VolumeId{UINT32_MAX})};
    record.peer.description = body.text();
    record.peer.host = body.text();
    record.peer.program = body.text();
    record.peer.is_local = body.number_up_to(true);
    if (const ProcessId process{body.number_up_to(INT32_MAX), body.number()}; process.pid > 0)
      record.peer.process = process;
    record.peer.socket_inode = body.number();
    record.identity = body.text();
    record.boot = body.text();
    record.size_bytes = body.number();
    record.may_write = body.number_up_to(true);
    record.is_overridden = body.number_up_to(true);
    return record;
  } catch (const Error&) {
    return std::nullopt;
  }
}

ClientFile::ClientFile(const std::filesystem::path& pool, bool is_read_only)
    : pool_(pool), is_read_only_(is_read_only) {}

// A directory that has been renamed, or put in the old one's place, has its clients too.
bool ClientFile::is_own(std::string_view contents) const {
  const std::string header = header_for(pool_);
  const std::size_t half = header.size() / 2;
  return contents.size() >= header.size() && (contents.starts_with(header.substr(0, half)) ||
                                              contents.substr(half).starts_with(header.substr(half)));
}

std::map<std::uint32_t, ClientRecord> ClientFile::read() const {
  const std::string contents = read_if_present(pool_ / name);
  std::map<std::uint32_t, ClientRecord> records;
  if (!is_own(contents)) return records;
  for (std::uint32_t place = 0; (place + 1) * place_bytes < contents.size(); ++place) {
    if (auto record =
            decode_client(std::string_view(contents).substr((place + 1) * place_bytes, place_bytes)))
      records.emplace(place, std::move(*record));
  }
  return records;
}

bool ClientFile::open_for_writing() {
  const int emptied = is_own(read_if_present(pool_ / name)) ? 0 : O_TRUNC;
  FileDescriptor file(open((pool_ / name).c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | emptied, 0640));
  const std::string header = header_for(pool_);
  if (!file || pwrite(file.get(), header.data(), header.size(), 0) != std::ssize(header)) return false;
  file_ = std::move(file);
  return true;
}

void ClientFile::write(std::uint32_t place, const std::optional<ClientRecord>& record, bool syncs) {
  if (is_read_only_) return;
  std::string bytes = record ? encode(*record) : "";
  bytes.resize(place_bytes);
  try {
    if ((!file_ && !open_for_writing()) ||
        pwrite(file_.get(), bytes.data(), bytes.size(), static_cast<off_t>((place + 1) * place_bytes)) !=
            std::ssize(bytes) ||
        (syncs && fdatasync(file_.get()) != 0))
      throw Error::system(errno, "cannot write {}", (pool_ / name).string());
    if (syncs) sync_directory(pool_);
  } catch (const Error& error) {
    if (!std::exchange(has_failed_, true)) log::warning("a restart may forget clients: {}", error.what());
  }
}

}  // namespace slade
