#pragma once

#include <condition_variable>
#include <list>
#include <map>
#include <mutex>

#include "core/volume/volume.h"

namespace slade {

// The pool's volumes, by name, and who is using them. Thread-safe.
class Catalog {
  struct Entry;

 public:
  // A client's use of a volume, which keeps it from being deleted or shrunk.
  class Attachment {
   public:
    Attachment(Catalog& catalog, std::shared_ptr<Entry> entry, std::list<std::string>::iterator client);
    Attachment(Attachment&&) = delete;
    ~Attachment();

    [[nodiscard]] Volume& volume() const;
    // Whether the volume has had another client at any time during this one.
    [[nodiscard]] bool has_had_company() const;

   private:
    Catalog& catalog_;
    std::shared_ptr<Entry> entry_;
    std::list<std::string>::iterator client_;
    std::uint64_t attachments_if_alone_;
  };

  struct Listing {
    format::VolumeRecord record;
    std::shared_ptr<Volume> volume;
    std::size_t clients = 0;
  };

  // Resumes the deletions that were under way.
  Catalog(Store& store, std::span<const std::unique_ptr<Lane>> lanes,
          const std::map<VolumeId, format::VolumeState>& states);

  // These never wait for I/O. Unknown names throw ENOENT.
  [[nodiscard]] std::vector<Listing> list() const;
  [[nodiscard]] Listing find(const std::string& name) const;
  std::unique_ptr<Attachment> attach(const std::string& name, std::string client);
  [[nodiscard]] std::size_t deletions_under_way() const;

  // These block until the change is durable.
  void create(const std::string& name, std::uint64_t size_bytes, const std::string& domain);
  // Shrinking discards the end of the volume.
  void resize(const std::string& name, std::uint64_t size_bytes);
  void rename(const std::string& name, const std::string& new_name);
  // The name is free at once. The blocks are released in the background.
  void remove(const std::string& name);
  // Returns early after interrupt().
  void wait_for_deletions();

  // Stops deletions, which the next start resumes, and fails a shrink that is under way.
  void interrupt();
  // Closes every volume. All attachments must have ended.
  void close();

 private:
  using EntryPtr = std::shared_ptr<Entry>;

  EntryPtr add_entry(VolumeId id, const format::VolumeRecord& record, PageId root);
  [[nodiscard]] EntryPtr entry_named(const std::string& name) const;
  void require_free(const std::string& name) const;
  [[nodiscard]] DomainId domain_named(const std::string& name, VolumeId founder) const;
  void require_no_clients(std::unique_lock<std::mutex>& lock, const Entry& entry, std::string_view verb);
  static void with_clients_barred(std::unique_lock<std::mutex>& lock, Entry& entry, bool bars,
                                  const std::function<void()>& work);
  void commit_record(VolumeId id, const format::VolumeRecord& record);
  Task<> unmap(Volume& volume, BlockRange range);
  Task<> discard_from(Volume& volume, std::uint64_t offset);
  Detached delete_in_background(EntryPtr entry);

  Store& store_;
  std::span<const std::unique_ptr<Lane>> lanes_;
  // Held through each blocking operation, so that they run one at a time.
  std::mutex operation_;
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  std::map<std::string, EntryPtr> by_name_;
  std::size_t deletions_ = 0;
  std::atomic<bool> interrupted_ = false;
};

}  // namespace slade
