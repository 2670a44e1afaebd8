#include "core/dedup/hasher.h"

#include <openssl/evp.h>

#include <algorithm>
#include <chrono>
#include <cstring>

#ifdef SLADE_HAVE_IPSEC_MB
#include <intel-ipsec-mb.h>
#endif

#include "core/base/error.h"

namespace slade {
namespace {

class OpenSslHasher final : public Hasher {
 public:
  OpenSslHasher() {
    if (!algorithm_ || !context_) throw Error(ENOSYS, "OpenSSL does not offer SHA-256");
  }

  void hash(std::span<const std::byte* const> blocks, std::span<Fingerprint> fingerprints) override {
    for (std::size_t i = 0; i < blocks.size(); ++i) {
      invariant(EVP_DigestInit_ex(context_.get(), algorithm_.get(), nullptr) == 1 &&
                    EVP_DigestUpdate(context_.get(), blocks[i], block_bytes) == 1 &&
                    EVP_DigestFinal_ex(context_.get(), fingerprints[i].data(), nullptr) == 1,
                "OpenSSL hashes a block");
    }
  }
  [[nodiscard]] std::string_view name() const override { return "OpenSSL"; }

 private:
  std::unique_ptr<EVP_MD, void (*)(EVP_MD*)> algorithm_{EVP_MD_fetch(nullptr, "SHA256", nullptr),
                                                        EVP_MD_free};
  std::unique_ptr<EVP_MD_CTX, void (*)(EVP_MD_CTX*)> context_{EVP_MD_CTX_new(), EVP_MD_CTX_free};
};

#ifdef SLADE_HAVE_IPSEC_MB
using LaneManager = std::unique_ptr<IMB_MGR, void (*)(IMB_MGR*)>;

class MultiBufferHasher final : public Hasher {
 public:
  // Empty lanes cost as much as full ones, so smaller batches than `least_batch` go to OpenSSL.
  MultiBufferHasher(LaneManager manager, std::size_t least_batch, std::string_view name)
      : manager_(std::move(manager)), least_batch_(least_batch), name_(name) {}

  void hash(std::span<const std::byte* const> blocks, std::span<Fingerprint> fingerprints) override {
    if (blocks.size() < least_batch_) return single_.hash(blocks, fingerprints);
    std::size_t completed = 0;
    for (std::size_t i = 0; i < blocks.size(); ++i) {
      describe(*IMB_GET_NEXT_JOB(manager_.get()), blocks[i], fingerprints[i]);
      for (IMB_JOB* done = IMB_SUBMIT_JOB(manager_.get()); done != nullptr;
           done = IMB_GET_COMPLETED_JOB(manager_.get())) {
        completed += done->status == IMB_STATUS_COMPLETED ? 1 : 0;
      }
    }
    while (const IMB_JOB* done = IMB_FLUSH_JOB(manager_.get()))
      completed += done->status == IMB_STATUS_COMPLETED ? 1 : 0;
    invariant(completed == blocks.size(), "intel-ipsec-mb hashes every block");
  }
  [[nodiscard]] std::string_view name() const override { return name_; }

 private:
  static void describe(IMB_JOB& job, const std::byte* block, Fingerprint& fingerprint) {
    job = {};
    job.cipher_mode = IMB_CIPHER_NULL;
    job.cipher_direction = IMB_DIR_ENCRYPT;
    job.chain_order = IMB_ORDER_HASH_CIPHER;
    job.hash_alg = IMB_AUTH_SHA_256;
    job.src = reinterpret_cast<const std::uint8_t*>(block);
    job.msg_len_to_hash_in_bytes = block_bytes;
    job.auth_tag_output = fingerprint.data();
    job.auth_tag_output_len_in_bytes = fingerprint.size();
  }

  LaneManager manager_;
  std::size_t least_batch_;
  std::string_view name_;
  OpenSslHasher single_;
};

void add_multi_buffer_hashers(std::vector<std::unique_ptr<Hasher>>& hashers) {
  LaneManager widest(alloc_mb_mgr(0), free_mb_mgr);
  LaneManager narrow(alloc_mb_mgr(0), free_mb_mgr);
  if (!widest || !narrow) return;
  IMB_ARCH architecture = IMB_ARCH_NONE;
  init_mb_mgr_auto(widest.get(), &architecture);
  if (architecture < IMB_ARCH_SSE || imb_get_errno(widest.get()) != 0) return;
  init_mb_mgr_sse(narrow.get());
  hashers.push_back(
      std::make_unique<MultiBufferHasher>(std::move(widest), 8, "intel-ipsec-mb, widest vectors"));
  hashers.push_back(std::make_unique<MultiBufferHasher>(std::move(narrow), 2, "intel-ipsec-mb, SSE"));
}
#endif

std::chrono::nanoseconds best_time(Hasher& hasher) {
  const std::array<std::byte, block_bytes> block{};
  std::array<const std::byte*, 32> blocks{};
  blocks.fill(block.data());
  std::array<Fingerprint, blocks.size()> fingerprints{};
  auto best = std::chrono::nanoseconds::max();
  for (int round = 0; round < 8; ++round) {
    const auto start = std::chrono::steady_clock::now();
    hasher.hash(blocks, fingerprints);
    best = std::min(best, std::chrono::steady_clock::now() - start);
  }
  return best;
}

}  // namespace

std::vector<std::unique_ptr<Hasher>> available_hashers() {
  std::vector<std::unique_ptr<Hasher>> hashers;
  hashers.push_back(std::make_unique<OpenSslHasher>());
#ifdef SLADE_HAVE_IPSEC_MB
  add_multi_buffer_hashers(hashers);
#endif
  return hashers;
}

std::unique_ptr<Hasher> make_hasher(bool only_openssl) {
  if (only_openssl) return std::make_unique<OpenSslHasher>();
  std::vector<std::unique_ptr<Hasher>> hashers = available_hashers();
  static const auto fastest = [&] {
    std::vector<std::chrono::nanoseconds> times;
    times.reserve(hashers.size());
    for (const std::unique_ptr<Hasher>& hasher : hashers) times.push_back(best_time(*hasher));
    return static_cast<std::size_t>(std::min_element(times.begin(), times.end()) - times.begin());
  }();
  return std::move(hashers.at(fastest));
}

bool is_zero_block(std::span<const std::byte> block) {
  static constexpr std::array<std::byte, block_bytes> zeros{};
  return std::memcmp(block.data(), zeros.data(), block_bytes) == 0;
}

}  // namespace slade
