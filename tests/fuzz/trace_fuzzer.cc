// Replays the bytes as a trace file. They must run through, or be refused with the file's name.

#include <sys/mman.h>

#include "core/base/error.h"
#include "tools/sladectl/replay/simulated_pool.h"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const slade::FileDescriptor file(memfd_create("trace", 0));
  if (write(file.get(), data, size) != static_cast<ssize_t>(size)) return 0;
  const std::string path = fmt::format("/proc/self/fd/{}", file.get());
  slade::ctl::SimulatedPool pool({}, slade::least_cache_bytes, slade::format::Medium::ssd, 1);
  try {
    slade::ctl::TraceReader reader(path);
    while (const std::optional<slade::ctl::TraceRequest> request = reader.next_request())
      pool.submit(0, *request);
  } catch (const slade::Error& error) {
    slade::invariant(std::string_view(error.what()).starts_with(path), "a refusal names the file");
  }
  return 0;
}
