#pragma once

#include <span>
#include <string>

#include "nbd-frontend/request.h"

// The bytes of replies in the transmission phase. Data that a reply carries is sent after them.
namespace slade::nbd {

// The whole reply to a request that succeeded and has nothing more to say.
std::string success_reply(const Request& request, Agreement agreement);
std::string error_reply(const Request& request, Agreement agreement, const Error& error);

std::string simple_read_header(const Request& request);
std::string data_chunk_header(const Request& request, std::uint64_t offset, std::uint32_t length,
                              bool is_last);
std::string hole_chunk(const Request& request, std::uint64_t offset, std::uint32_t length, bool is_last);
// For one context: the changes since a base, or with none, the allocation.
std::string block_status_chunk(const Request& request, std::optional<std::size_t> base,
                               std::span<const Disk::Run> runs, bool is_last);

}  // namespace slade::nbd
