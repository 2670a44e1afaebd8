#pragma once

#include <span>
#include <string>
#include <vector>

#include "core/format/lineage.h"

// What travels from one pool to another. Decoding throws an Error with Cause::damage if it is malformed.
namespace slade::format {

// The snapshot that is being sent, and the one from which it is described as changes.
struct Shipment {
  std::string volume{};
  std::string snapshot{};
  std::string domain{};
  // A stream of Ceph's may leave out the size, if it is the base's. It has no lineage, and only the name of
  // its base.
  std::uint64_t size_bytes = 0;
  std::uint64_t created_at = 0;
  Maker maker = Maker::person;
  Lineage lineage{};
  Identity base{};
  std::string base_name{};
  std::string pool{};                     // the sender's id
  std::vector<Identity> deleted_bases{};  // as in the record of its volume

  bool operator==(const Shipment&) const = default;
};

// Some changes, in the order of their blocks.
struct ChangeBatch {
  static constexpr std::size_t most_blocks = 256;  // in all runs that are not zeros
  static constexpr std::size_t most_runs = 1024;

  struct Run {
    enum class Kind : std::uint8_t {
      zeros,
      data,
      repeat,  // of earlier blocks of the same shipment
    };

    Kind kind{};
    BlockNumber first{};
    std::uint64_t count = 0;
    BlockNumber repeated{};  // the first of those

    [[nodiscard]] BlockNumber end() const { return first + count; }
    bool operator==(const Run&) const = default;
  };

  // It joins the last run if it can.
  void add(const Run& run);
  // The blocks of the runs of data.
  [[nodiscard]] std::vector<BlockNumber> data_blocks() const;

  bool operator==(const ChangeBatch&) const = default;

  std::vector<Run> runs{};
  // Of the data blocks, unless there are none at all.
  std::vector<Fingerprint> fingerprints{};
  // With this batch, all changes before it have been given.
  BlockNumber end{};
};

std::string encode(const Shipment& shipment);
std::string encode(const ChangeBatch& batch);
// Which of some blocks are meant, as a bit for each.
std::string encode_choice(const std::vector<bool>& choice);

Shipment decode_shipment(std::string_view bytes);
ChangeBatch decode_change_batch(std::string_view bytes);
std::vector<bool> decode_choice(std::string_view bytes, std::size_t count);

// Fingerprints end to end, of which there may be a container's worth.
std::string encode_wanted(std::span<const Fingerprint> fingerprints);
std::vector<Fingerprint> decode_wanted(std::string_view bytes);

}  // namespace slade::format
