#pragma once

namespace slade::post {

// When background work runs without being asked.
enum class Schedule {
  idle,    // at full speed while no guest is active, and in a trickle otherwise
  always,  // at full speed
  manual,  // never
};

}  // namespace slade::post
