#include "ceph/cluster.h"
#include "core/base/error.h"

namespace slade::ceph {

std::unique_ptr<Cluster> Cluster::connect(const Location& /*location*/) {
  throw Error(ENOTSUP, "this SLADE was built without Ceph; install librados-dev and build it again");
}

}  // namespace slade::ceph
