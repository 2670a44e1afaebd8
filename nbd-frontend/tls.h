#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "nbd-frontend/client_authorities.h"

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

// Who a client is, and how it has shown that.
struct Proof {
  std::string identity;
  std::string key{};
  std::vector<Certificate> chain{};  // if it has no key
};

// The server's keys, and what it accepts as proof of who a client is. Thread-safe.
class TlsCredentials {
 public:
  // Throws an Error that names the file at fault. `earlier`, if any, is what these replace.
  explicit TlsCredentials(const TlsFiles& files, const TlsCredentials* earlier = nullptr);

  // For a proof that earlier credentials accepted. That it has expired since does not count against it.
  [[nodiscard]] bool still_accepts(const Proof& proof) const;
  [[nodiscard]] TlsTroubles find_troubles(std::time_t now) const;

 private:
  friend class TlsSession;

  void load_certificates(const TlsFiles& files, const TlsCredentials* earlier);

  std::unique_ptr<ssl_ctx_st, void (*)(ssl_ctx_st*)> context_;
  std::map<std::string, std::string> keys_;  // by identity
  std::filesystem::path certificate_file_;
  std::optional<ClientAuthorities> authorities_;
};

// The server's side of one TLS connection, without any I/O. A breach of the protocol throws EPROTO.
class TlsSession {
 public:
  explicit TlsSession(std::shared_ptr<const TlsCredentials> credentials);
  TlsSession(TlsSession&&) = delete;

  // Bytes from the client, and for it.
  void feed(std::span<const std::byte> bytes);
  std::string take_output();

  // Gives what the client has proved, or nothing if it needs more input.
  std::optional<Proof> shake_hands();
  // 0 if it needs more input. Throws ECONNRESET once the client has said goodbye.
  std::size_t decrypt(std::span<std::byte> into);
  void encrypt(std::span<const std::byte> bytes);
  void say_goodbye();

 private:
  static unsigned find_key(ssl_st* connection, const char* identity, unsigned char* key, unsigned most_bytes);
  [[nodiscard]] Proof proof() const;
  [[noreturn]] void fail(const std::string& reason);

  std::shared_ptr<const TlsCredentials> credentials_;
  std::unique_ptr<ssl_st, void (*)(ssl_st*)> connection_;
  std::string key_identity_;  // the last for which there was a key
  bool has_failed_ = false;
};

}  // namespace slade::nbd
