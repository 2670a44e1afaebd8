#pragma once

#include <memory>

namespace rocksdb {
class Env;
}

namespace slade {

// An environment for one RocksDB database, which reads its real files and keeps every change in memory.
std::shared_ptr<rocksdb::Env> make_overlay_environment();

}  // namespace slade
