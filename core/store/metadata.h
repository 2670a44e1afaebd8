#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "core/format/keys.h"

namespace rocksdb {
class Env;
class WriteBatch;
}  // namespace rocksdb

namespace slade {

// The pool's RocksDB database. Thread-safe. Every call blocks, so none belongs on a reactor.
class Metadata {
 public:
  struct Options {
    std::filesystem::path directory;
    std::uint64_t memory_bytes = 0;
    bool create = false;
    rocksdb::Env* environment = nullptr;  // null for the real file system
  };

  // Changes that become durable together or not at all.
  class Batch {
   public:
    explicit Batch(Metadata& metadata);
    ~Batch();

    void put(std::string_view key, std::string_view value);
    // Adds a delta to a record of format/deltas.h, or to the end of a list.
    void amend(std::string_view key, std::string_view delta);
    void erase(std::string_view key);
    [[nodiscard]] bool empty() const;

   private:
    friend Metadata;
    Metadata& metadata_;
    std::unique_ptr<rocksdb::WriteBatch> changes_;
  };

  // Returns whether to go on.
  using Visitor = std::function<bool(std::uint64_t number, std::string_view value)>;

  explicit Metadata(const Options& options);
  ~Metadata();

  [[nodiscard]] std::optional<std::string> get(std::string_view key) const;
  [[nodiscard]] std::vector<std::optional<std::string>> get_many(std::span<const std::string> keys) const;
  // Visits a table's records in order, starting at the number `from`.
  void scan(format::Table table, std::uint64_t from, const Visitor& visit) const;

  void scan_backwards(format::Table table, std::uint64_t from, const Visitor& visit) const;

  // Durable when it returns.
  void write(Batch& batch);

  [[nodiscard]] std::uint64_t disk_bytes() const;

 private:
  struct Database;

  void walk(format::Table table, std::uint64_t from, bool backwards, const Visitor& visit) const;

  std::filesystem::path directory_;
  std::unique_ptr<Database> database_;
};

}  // namespace slade
