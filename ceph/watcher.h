#pragma once

#include <thread>

#include "ceph/session.h"

namespace slade::ceph {

// A thread that probes the session, which must outlive it, and logs outages.
std::jthread watch(Session& session);

}  // namespace slade::ceph
