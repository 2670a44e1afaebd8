#pragma once

#include <memory>

namespace rocksdb {
class Env;
}

namespace slade {

// An environment in which RocksDB replays only an unbroken start of what it has logged. By itself, after a
// power cut, it would replay a later log over the missing end of an earlier one, and skip a hole within a
// log. No log is begun after one whose write or sync has failed. `base` must outlive it.
std::unique_ptr<rocksdb::Env> with_ordered_logs(rocksdb::Env& base);

}  // namespace slade
