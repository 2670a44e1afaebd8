#pragma once

#include <memory>

namespace rocksdb {
class Env;
}

namespace slade {

// An environment that syncs each of RocksDB's logs before it starts the next. After a power cut, RocksDB
// would otherwise replay a later log over the missing end of an earlier one. `base` must outlive it.
std::unique_ptr<rocksdb::Env> with_ordered_logs(rocksdb::Env& base);

}  // namespace slade
