#pragma once

#include <ctime>
#include <filesystem>
#include <memory>
#include <string>
#include <vector>

struct x509_st;

namespace slade::nbd {

using Certificate = std::shared_ptr<x509_st>;
// It takes a reference of its own.
Certificate share(x509_st* certificate);

// Sentences for an operator. With a problem, no client can get in by a certificate.
struct TlsTroubles {
  std::vector<std::string> problems;
  std::vector<std::string> warnings;

  // Notes that `what` has expired, or soon will.
  void note_expiry(const std::string& what, std::time_t expiry, std::time_t now, bool is_fatal,
                   int days_of_notice);
};

std::time_t expiry_of(const x509_st& certificate);
// Takes the oldest error from OpenSSL's queue, and clears that.
std::string openssl_reason();

// The authorities that sign clients' certificates, and what they have revoked. Thread-safe.
class ClientAuthorities {
 public:
  enum class Dates { checked, ignored };

  // `revocations` may be empty. `earlier`, if any, is what these replace. Throws an Error that names the file
  // at fault.
  ClientAuthorities(const std::filesystem::path& authorities, const std::filesystem::path& revocations,
                    int security_level, const ClientAuthorities* earlier);
  ~ClientAuthorities();

  // `chain` is what a client has sent, its own certificate first. Gives X509_V_OK, or why not.
  [[nodiscard]] int verify(const std::vector<Certificate>& chain, Dates dates) const;
  void find_troubles(std::time_t now, TlsTroubles& troubles) const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace slade::nbd
