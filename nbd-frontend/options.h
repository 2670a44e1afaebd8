#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "nbd-frontend/export.h"
#include "nbd-frontend/protocol.h"

namespace slade::nbd {

enum class TlsMode { none, offered, required };

// The option haggling of one connection, without any I/O: bytes in, bytes out.
class Negotiation {
 public:
  static constexpr std::size_t most_option_bytes = 32 * kib;

  // `client_flags` is the client's answer to the greeting. Throws if it has an unknown flag.
  // A peer with an identity has TLS already.
  Negotiation(ExportDirectory& exports, Peer peer, TlsMode tls, std::uint32_t client_flags);

  static std::string greeting();
  // What to send in reply. Throws if the protocol leaves no choice but to hang up.
  std::string answer(Option option, std::string_view payload);
  // For an option whose payload was too long to keep.
  std::string answer_oversized(Option option);

  // Whether the client has aborted, chosen an export, or is to start TLS and then a new negotiation.
  [[nodiscard]] bool is_over() const { return is_over_; }
  [[nodiscard]] Export* chosen() const { return chosen_.get(); }
  // Rises as a client works through the list of exports, which may rightly take long. It is bounded.
  [[nodiscard]] std::size_t listing_progress() const { return listing_progress_; }
  [[nodiscard]] bool starts_tls() const { return starts_tls_; }
  // Null after an abort.
  std::unique_ptr<Export> take_export() { return std::move(chosen_); }
  [[nodiscard]] const std::string& chosen_name() const { return chosen_name_; }
  [[nodiscard]] Agreement agreement() const { return agreement_; }

 private:
  std::string answer_known(Option option, std::string_view payload);
  std::string answer_export_name(std::string_view name);
  [[nodiscard]] bool lacks_tls_for(Option option) const;
  std::string answer_start_tls();
  std::string answer_list();
  std::string answer_info(Option option, std::string_view payload);
  std::string answer_meta_context(Option option, std::string_view payload);
  void forget_contexts();
  DiskInfo choose(const std::string& name);
  [[nodiscard]] std::uint16_t flags_of(const DiskInfo& info) const;

  ExportDirectory& exports_;
  Peer peer_;
  TlsMode tls_;
  std::uint32_t client_flags_;
  Agreement agreement_;
  std::string context_export_;  // the export for which the metadata context was set
  std::vector<std::string> bases_;
  std::unique_ptr<Export> chosen_;
  std::string chosen_name_;
  std::size_t listed_ = 0;
  std::size_t listing_progress_ = 0;
  bool is_over_ = false;
  bool starts_tls_ = false;
};

}  // namespace slade::nbd
