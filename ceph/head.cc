#include "ceph/head.h"

#include "core/base/bytes.h"
#include "core/format/label.h"

namespace slade::ceph {
namespace {

void put_files(ByteWriter& writer, const std::vector<Head::File>& files) {
  writer.number(files.size());
  for (const Head::File& file : files) writer.text(file.name).number(file.id).number(file.bytes);
}

std::vector<Head::File> take_files(ByteReader& reader) {
  std::vector<Head::File> files;
  for (std::uint64_t left = reader.number(); left > 0; --left) {
    files.push_back({reader.text(), reader.number(), reader.number()});
    reader.require(!files.back().name.starts_with('.') && files.back().name.find('/') == std::string::npos);
  }
  return files;
}

}  // namespace

Striping Head::File::objects() const {
  return {fmt::format("slade.file.{:x}", id)};
}

std::optional<Head> Head::read(Session& session) {
  std::string bytes;
  for (std::size_t room = 0; bytes.size() == room;) {
    room = std::max<std::size_t>(8 * room, 64 * kib);
    bytes.resize(room);
    bytes.resize(session.perform_blocking({Request::Kind::read, object, 0, room, bytes.data()}));
  }
  return bytes.empty() ? std::nullopt : std::optional(decode(bytes));
}

Head Head::decode(std::string_view bytes) {
  ByteReader reader(bytes, "the object slade.head");
  Head head{format::decode_identity(reader.text()),
            reader.number(),
            reader.number(),
            reader.number(),
            take_files(reader),
            reader.number(),
            take_files(reader)};
  reader.finish();
  return head;
}

std::string Head::encode() const {
  ByteWriter writer;
  writer.text(format::encode_identity(pool_id)).number(tenure).number(last_file_id).number(log_start);
  put_files(writer, files);
  put_files(writer.number(stale_log_start), stale_files);
  return writer.take();
}

void Head::write(Session& session) const {
  const std::string bytes = encode();
  session.perform_blocking({Request::Kind::replace, object, 0, bytes.size(), nullptr, bytes.data()},
                           Session::IfFull::insist);
}

}  // namespace slade::ceph
