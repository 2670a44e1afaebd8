#include "nbd-frontend/client_authorities.h"

#include <fmt/chrono.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include <algorithm>
#include <array>
#include <map>
#include <set>

#include "core/base/error.h"
#include "core/base/mutex.h"

namespace slade::nbd {
namespace {

namespace fs = std::filesystem;
using RevocationList = std::shared_ptr<X509_CRL>;

constexpr int days_of_notice_for_authorities = 14;
constexpr int days_of_notice_for_lists = 7;

std::time_t seconds_in(const ASN1_TIME* time) {
  std::tm parts{};
  return time != nullptr && ASN1_TIME_to_tm(time, &parts) == 1 ? timegm(&parts)
                                                               : std::numeric_limits<std::time_t>::max();
}

std::string text_of(const X509_NAME* name) {
  std::array<char, 512> text{};
  return X509_NAME_oneline(name, text.data(), text.size());
}

// `read` gives the next item of a PEM file, or null.
template <class Item>
std::vector<std::shared_ptr<Item>> read_all(const fs::path& file, std::string_view what,
                                            Item* (*read)(BIO*, Item**, pem_password_cb*, void*),
                                            void (*release)(Item*)) {
  const std::unique_ptr<BIO, decltype(&BIO_free)> source(BIO_new_file(file.c_str(), "r"), BIO_free);
  std::vector<std::shared_ptr<Item>> items;
  while (Item* item = source ? read(source.get(), nullptr, nullptr, nullptr) : nullptr)
    items.emplace_back(item, release);
  if (items.empty() || ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE)
    throw Error(EINVAL, "cannot use {} as {}: {}", file.string(), what, openssl_reason());
  ERR_clear_error();
  return items;
}

bool has_signed(const Certificate& authority, const RevocationList& list) {
  const bool verifies =
      X509_NAME_cmp(X509_get_subject_name(authority.get()), X509_CRL_get_issuer(list.get())) == 0 &&
      X509_CRL_verify(list.get(), X509_get0_pubkey(authority.get())) == 1;
  ERR_clear_error();
  return verifies;
}

// Not every authority of a chain needs a list. One from above the chain's top cannot be verified, and has
// been applied when the files were loaded.
int excuse_missing_lists(int is_good, X509_STORE_CTX* context) {
  const int error = X509_STORE_CTX_get_error(context);
  const bool is_at_top =
      X509_STORE_CTX_get_error_depth(context) + 1 == sk_X509_num(X509_STORE_CTX_get0_chain(context));
  const bool lacks_issuer = error == X509_V_ERR_UNABLE_TO_GET_CRL_ISSUER ||
                            error == X509_V_ERR_CRL_SIGNATURE_FAILURE ||
                            error == X509_V_ERR_CRL_PATH_VALIDATION_ERROR;
  const bool is_root = X509_self_signed(X509_STORE_CTX_get_current_cert(context), 0) == 1;
  return is_good == 1 || error == X509_V_ERR_UNABLE_TO_GET_CRL || (is_at_top && lacks_issuer && !is_root) ? 1
                                                                                                          : 0;
}

}  // namespace

Certificate share(X509* certificate) {
  X509_up_ref(certificate);
  return {certificate, X509_free};
}

std::time_t expiry_of(const X509& certificate) {
  return seconds_in(X509_get0_notAfter(&certificate));
}

std::string openssl_reason() {
  const unsigned long code = ERR_get_error();
  ERR_clear_error();
  if (ERR_SYSTEM_ERROR(code)) return std::generic_category().message(ERR_GET_REASON(code));
  const char* reason = ERR_reason_error_string(code);
  return reason != nullptr ? reason : "OpenSSL gives no reason";
}

void TlsTroubles::note_expiry(const std::string& what, std::time_t expiry, std::time_t now, bool is_fatal,
                              int days_of_notice) {
  if (expiry - now > std::time_t{days_of_notice} * 24 * 3600) return;
  (expiry <= now && is_fatal ? problems : warnings)
      .push_back(fmt::format("{} {} {:%F %T} UTC; renew it, and reload", what,
                             expiry <= now ? "expired on" : "expires on", fmt::gmtime(expiry)));
}

struct ClientAuthorities::State {
  [[nodiscard]] bool has_list_by(const X509_NAME* issuer) const {
    return std::ranges::any_of(
        lists, [&](const auto& list) { return X509_NAME_cmp(X509_CRL_get_issuer(list.get()), issuer) == 0; });
  }
  [[nodiscard]] bool is_revoked(const Certificate& authority) const {
    X509_REVOKED* entry = nullptr;
    return std::ranges::any_of(lists, [&](const auto& list) {
      return X509_CRL_get0_by_cert(list.get(), &entry, authority.get()) == 1;
    });
  }
  [[nodiscard]] bool is_topmost(const Certificate& authority) const {
    const auto is_above = [&](const Certificate& other) {
      return X509_check_issued(other.get(), authority.get()) == X509_V_OK;
    };
    return is_above(authority) || std::ranges::none_of(authorities, is_above);
  }
  // Whether it comes from one of the authorities, from above them, or from one below that a client has shown.
  [[nodiscard]] bool is_related(const RevocationList& list) const {
    const auto is_its_source = [&](const Certificate& authority) {
      return has_signed(authority, list) ||
             (X509_self_signed(authority.get(), 0) != 1 && is_topmost(authority) &&
              X509_NAME_cmp(X509_get_issuer_name(authority.get()), X509_CRL_get_issuer(list.get())) == 0);
    };
    const Lock lock(mutex);
    return std::ranges::any_of(authorities, is_its_source) ||
           std::ranges::any_of(shown_authorities,
                               [&](const auto& shown) { return has_signed(shown.second, list); });
  }

  fs::path authorities_file;
  fs::path lists_file;
  int security_level = 0;
  std::vector<Certificate> authorities;
  std::vector<RevocationList> lists;
  std::unique_ptr<X509_STORE, decltype(&X509_STORE_free)> store{X509_STORE_new(), X509_STORE_free};
  mutable Mutex mutex;
  std::map<std::string, Certificate> shown_authorities
      ABSL_GUARDED_BY(mutex);  // by name; only those that have a list
};

ClientAuthorities::ClientAuthorities(const fs::path& authorities, const fs::path& revocations,
                                     int security_level, const ClientAuthorities* earlier)
    : state_(std::make_unique<State>()) {
  State& state = *state_;
  state.authorities_file = authorities;
  state.lists_file = revocations;
  state.security_level = security_level;
  state.authorities = read_all(authorities, "a certificate authority", PEM_read_bio_X509_AUX, X509_free);
  if (!revocations.empty())
    state.lists = read_all(revocations, "a revocation list", PEM_read_bio_X509_CRL, X509_CRL_free);
  // A chain ends at the first authority that is trusted. So only the topmost are, or nobody would ask whether
  // those below them have been revoked.
  for (const Certificate& authority : state.authorities) {
    if (state.is_topmost(authority) && !state.is_revoked(authority))
      X509_STORE_add_cert(state.store.get(), authority.get());
  }
  for (const RevocationList& list : state.lists) X509_STORE_add_crl(state.store.get(), list.get());
  if (earlier == nullptr) return;
  const Lock lock(earlier->state_->mutex);
  state.shown_authorities = earlier->state_->shown_authorities;
}

ClientAuthorities::~ClientAuthorities() = default;

int ClientAuthorities::verify(const std::vector<Certificate>& chain, Dates dates) const {
  State& state = *state_;
  const auto release = [](STACK_OF(X509) * stack) { sk_X509_free(stack); };
  const std::unique_ptr<STACK_OF(X509), decltype(release)> links(sk_X509_new_null(), release);
  for (const Certificate& link : chain) sk_X509_push(links.get(), link.get());
  for (const Certificate& link : state.authorities) sk_X509_push(links.get(), link.get());
  const std::unique_ptr<X509_STORE_CTX, decltype(&X509_STORE_CTX_free)> context(X509_STORE_CTX_new(),
                                                                                X509_STORE_CTX_free);
  if (!context ||
      X509_STORE_CTX_init(context.get(), state.store.get(), chain.front().get(), links.get()) != 1 ||
      X509_STORE_CTX_set_default(context.get(), "ssl_client") != 1)
    return X509_V_ERR_OUT_OF_MEM;
  X509_VERIFY_PARAM_set_auth_level(X509_STORE_CTX_get0_param(context.get()), state.security_level);
  X509_STORE_CTX_set_flags(context.get(),
                           X509_V_FLAG_PARTIAL_CHAIN |
                               (state.lists.empty() ? 0 : X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL) |
                               (dates == Dates::ignored ? X509_V_FLAG_NO_CHECK_TIME : 0));
  X509_STORE_CTX_set_verify_cb(context.get(), excuse_missing_lists);
  const bool is_sound = X509_verify_cert(context.get()) == 1;
  ERR_clear_error();
  if (!is_sound) return std::max(X509_STORE_CTX_get_error(context.get()), X509_V_ERR_UNSPECIFIED);

  bool is_covered = state.lists.empty();
  STACK_OF(X509)* const verified = X509_STORE_CTX_get0_chain(context.get());
  for (int depth = 0; depth < sk_X509_num(verified); ++depth) {
    X509* const link = sk_X509_value(verified, depth);
    is_covered = is_covered || state.has_list_by(X509_get_issuer_name(link));
    const Lock lock(state.mutex);
    if (depth > 0 && state.has_list_by(X509_get_subject_name(link)))
      state.shown_authorities[text_of(X509_get_subject_name(link))] = share(link);
  }
  return is_covered ? X509_V_OK : X509_V_ERR_UNABLE_TO_GET_CRL;
}

void ClientAuthorities::find_troubles(std::time_t now, TlsTroubles& troubles) const {
  const State& state = *state_;
  const bool all_have_expired = std::ranges::all_of(
      state.authorities, [now](const Certificate& each) { return expiry_of(*each) <= now; });
  for (const Certificate& authority : state.authorities) {
    troubles.note_expiry(
        fmt::format("the authority {} in {}", text_of(X509_get_subject_name(authority.get())),
                    state.authorities_file.string()),
        expiry_of(*authority), now, all_have_expired, days_of_notice_for_authorities);
  }

  // Of an authority's lists, OpenSSL takes one that is in force.
  std::map<std::string, std::time_t> expiries;
  std::set<std::string> strangers;
  for (const RevocationList& list : state.lists) {
    const std::string issuer = text_of(X509_CRL_get_issuer(list.get()));
    if (!state.is_related(list)) {
      strangers.insert(issuer);
      continue;
    }
    std::time_t& expiry = expiries[issuer];
    if (seconds_in(X509_CRL_get0_lastUpdate(list.get())) <= now)
      expiry = std::max(expiry, seconds_in(X509_CRL_get0_nextUpdate(list.get())));
  }
  for (const auto& [issuer, expiry] : expiries) {
    const std::string what =
        fmt::format("the revocation list of {} in {}", issuer, state.lists_file.string());
    expiry == 0 ? troubles.problems.push_back(what + " is not valid yet; check the clocks")
                : troubles.note_expiry(what, expiry, now, true, days_of_notice_for_lists);
  }
  for (const std::string& issuer : strangers) {
    (expiries.empty() ? troubles.problems : troubles.warnings)
        .push_back(
            fmt::format("the revocation list of {} in {} is not signed by an authority in {}; give the right "
                        "list, or add its authority there",
                        issuer, state.lists_file.string(), state.authorities_file.string()));
  }
}

}  // namespace slade::nbd
