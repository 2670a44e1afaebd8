#pragma once

#include <thread>

#include "ceph/session.h"

namespace slade::ceph {

// A thread that probes the session, which must outlive it, and logs outages.
std::jthread watch(Session& session);

// Sleeps. False once it is asked to stop.
bool rest(const std::stop_token& stop, std::chrono::milliseconds time);

}  // namespace slade::ceph
