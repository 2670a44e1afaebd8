#pragma once

#include "ceph/head.h"

namespace slade {
class Metadata;
}

// Copies of the pool's database in the cluster. All of it blocks.
namespace slade::ceph {

// Uploads the files that `head` lacks, makes them its checkpoint, and removes what that replaces. `scratch`
// is a path beside the database. If `may_reuse` is false, files of the same name are not taken for the same.
// It gives up, and throws, once `is_cancelled` is set.
void upload_checkpoint(Session& session, Head& head, Metadata& metadata, const std::filesystem::path& scratch,
                       bool may_reuse, const std::atomic<bool>& is_cancelled);

// Makes a database in a new directory, which is empty if there has been no checkpoint yet.
void download_checkpoint(Session& session, const Head& head, const std::filesystem::path& directory);

}  // namespace slade::ceph
