#include "core/base/text.h"

#include <gtest/gtest.h>

#include "core/io/text_decoder.h"
#include "tests/support/basics.h"

namespace slade::test {
namespace {

TEST(Sizes, EveryUsualSpellingIsBinary) {
  EXPECT_EQ(parse_size("512M"), 512 * mib);
  EXPECT_EQ(parse_size("1.5GiB"), 1536 * mib);
  EXPECT_EQ(parse_size("10g"), 10 * gib);
  EXPECT_EQ(parse_size(" 10 GB "), 10 * gib);
  EXPECT_EQ(parse_size("4Ki"), 4096);
  EXPECT_EQ(parse_size("1P"), std::uint64_t{1} << 50);
  EXPECT_EQ(parse_size("9007199254740993"), 9007199254740993);
  EXPECT_EQ(parse_size("1.1G"), 1181116416);
}

TEST(Sizes, NonsenseIsRefusedAndQuoted) {
  for (const char* text :
       {"", "G", "-1G", "1X", "1.2.3M", "1,5G", "1e3", "10 G B", "1.5", "8E", "99999999999999999999"}) {
    EXPECT_MENTIONS(failure_of([&] { parse_size(text); }), '"' + std::string(text) + '"');
  }
}

TEST(Sizes, AreShownToThreeFigures) {
  EXPECT_EQ(format_size(1023), "1023 B");
  EXPECT_EQ(format_size(1536 * mib), "1.50 GiB");
  EXPECT_EQ(format_size(913 * mib), "913 MiB");
  EXPECT_EQ(format_size(gib - 1), "1.00 GiB");
  EXPECT_EQ(format_size(UINT64_MAX), "16.0 EiB");
}

TEST(Printable, KeepsTextAndEscapesTheRest) {
  EXPECT_EQ(printable("dé 日本 {}"), "dé 日本 {}");
  EXPECT_EQ(printable("a\nb\x1b[0m\xff\xc2\x9b"), "a\\x0ab\\x1b[0m\\xff\\xc2\\x9b");
  EXPECT_EQ(clipped("a日本", 5), "a日");
}

TEST(TextDecoder, GivesTheSameTextHoweverItWasSavedOrCut) {
  using namespace std::string_literals;
  for (const std::string& saved : {"aé\nb\n"s, "\xef\xbb\xbf\x61é\r\nb\r\n"s, "aé\rb\r"s,
                                   "\xff\xfe\x61\0\xe9\0\r\0\n\0b\0\n\0"s, "\0a\0\xe9\0\n\0b\0\n"s}) {
    for (std::size_t cut = 4; cut <= saved.size(); ++cut) {
      TextDecoder decoder("a file");
      std::string text;
      decoder.decode(saved.substr(0, cut), text);
      decoder.decode(saved.substr(cut), text);
      EXPECT_EQ(text, "aé\nb\n") << printable(saved) << " cut at " << cut;
    }
  }
}

TEST(Hexadecimal, TakesWholePairsOfDigitsAndNothingElse) {
  EXPECT_EQ(parse_hexadecimal("00fF4a"), std::string("\0\xffJ", 3));
  for (const char* bad : {"f", "0x", "-1", "+1", " 1", "g0"}) EXPECT_FALSE(parse_hexadecimal(bad)) << bad;
}

}  // namespace
}  // namespace slade::test
