#pragma once

#include "core/check/census.h"
#include "core/device/device_set.h"
#include "core/io/reactor.h"

// The steps of an audit, in the order in which they must run.
namespace slade::check {

// What the steps work out, for the volumes' states and the pool's record.
struct Derived {
  format::PoolRecord pool;
  std::map<VolumeId, format::VolumeState> volumes;
};

// Walks every volume's map, and counts its references.
void audit_maps(Ledger& ledger, Census& census, bool discard_lost, Derived& derived);

// Each container's counts, flags and lists, and its entries in the index.
void audit_containers(Ledger& ledger, const Census& census, const DeviceSet& devices, Reactor& reactor,
                      bool discard_lost, Derived& derived);

void audit_allocation(Ledger& ledger, const Census& census, const DeviceSet& devices, Derived& derived);

}  // namespace slade::check
