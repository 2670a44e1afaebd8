#pragma once

#include "ceph/session.h"
#include "core/io/device.h"

namespace slade::ceph {

// A device of any size, in objects that are as large as a container and exist only where there is data.
std::unique_ptr<Device> open_object_device(std::shared_ptr<Session> session);

// Forgets the label that a creation left when it was cut short. Throws if there is data beyond it.
void clear_unfinished_device(Session& session);

}  // namespace slade::ceph
