#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <string>
#include <string_view>

// Blocking work on small files and directories. Failures throw an Error that names the path.
namespace slade {

std::string read_file(const std::filesystem::path& path);

// Afterwards, and after a crash, the file is either whole or as it was.
void replace_file(const std::filesystem::path& path, std::string_view contents);

void rename_durably(const std::filesystem::path& from, const std::filesystem::path& to);

void sync_directory(const std::filesystem::path& directory);

// Calls `claim` until it succeeds, for a few seconds at most. A process that was just killed keeps its
// files, and their locks, until the kernel has ended its I/O.
bool claim_patiently(const std::function<bool()>& claim);

// Gives a directory and its files the owner and group of `model`, so that root does not lock them out.
void copy_ownership(const std::filesystem::path& model, const std::filesystem::path& directory);

// What an ordinary user may still write to the file system that holds `path`.
std::uint64_t available_bytes(const std::filesystem::path& path);

// False for a file whose space was set aside in advance, and for anything that is not a file.
bool is_sparse_file(const std::filesystem::path& path);

// The space that a file, or the files directly in a directory, take. 0 if there is no such path.
std::uint64_t allocated_bytes(const std::filesystem::path& path);

}  // namespace slade
