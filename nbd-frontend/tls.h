#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>

struct ssl_st;
struct ssl_ctx_st;

namespace slade::nbd {

// An empty path is a file that was not given.
struct TlsFiles {
  std::filesystem::path pre_shared_keys;
  std::filesystem::path certificate;
  std::filesystem::path key;
  std::filesystem::path client_authority;
  std::filesystem::path revocations;

  bool operator==(const TlsFiles&) const = default;
};

// The server's keys, and what it accepts as proof of who a client is. Thread-safe.
class TlsCredentials {
 public:
  // Throws an Error that names the file at fault.
  explicit TlsCredentials(const TlsFiles& files);

 private:
  friend class TlsSession;

  std::unique_ptr<ssl_ctx_st, void (*)(ssl_ctx_st*)> context_;
  std::map<std::string, std::string> keys_;  // by identity
};

// The server's side of one TLS connection, without any I/O. A breach of the protocol throws EPROTO.
class TlsSession {
 public:
  explicit TlsSession(std::shared_ptr<const TlsCredentials> credentials);
  TlsSession(TlsSession&&) = delete;

  // Bytes from the client, and for it.
  void feed(std::span<const std::byte> bytes);
  std::string take_output();

  // Gives the name that the client has proved, or nothing if it needs more input.
  std::optional<std::string> shake_hands();
  // 0 if it needs more input. Throws ECONNRESET once the client has said goodbye.
  std::size_t decrypt(std::span<std::byte> into);
  void encrypt(std::span<const std::byte> bytes);
  void say_goodbye();

 private:
  static unsigned find_key(ssl_st* connection, const char* identity, unsigned char* key, unsigned most_bytes);
  [[nodiscard]] std::string proven_identity() const;

  std::shared_ptr<const TlsCredentials> credentials_;
  std::unique_ptr<ssl_st, void (*)(ssl_st*)> connection_;
  std::string key_identity_;  // the last for which there was a key
};

}  // namespace slade::nbd
