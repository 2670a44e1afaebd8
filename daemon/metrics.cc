#include "daemon/metrics.h"

#include <civetweb.h>

#include <array>

#include "core/base/error.h"
#include "core/base/log.h"
#include "core/io/listener.h"
#include "daemon/batched_text.h"
#include "daemon/metrics_page.h"

namespace slade {
namespace {

// In chunks, so that a page that is cut short is not taken for whole. HTTP 1.0 has none.
int serve_page(mg_connection* connection, void* context) {
  const bool has_chunks = std::string_view(mg_get_request_info(connection)->http_version) != "1.0";
  const auto send = [&](std::string_view text) {
    const int result = has_chunks ? mg_send_chunk(connection, text.data(), static_cast<unsigned>(text.size()))
                                  : mg_write(connection, text.data(), text.size());
    if (result < 0) throw Error(EPIPE, "the client has left");
  };
  mg_printf(connection,
            "HTTP/1.1 200 OK\r\nContent-Type: text/plain; charset=utf-8\r\nConnection: close\r\n%s\r\n",
            has_chunks ? "Transfer-Encoding: chunked\r\n" : "");
  try {
    BatchedText page(send);
    write_metrics(*static_cast<const Context*>(context), [&](std::string_view piece) { page.add(piece); });
    if (const std::string rest = page.take_rest(); !rest.empty()) send(rest);
    send("");
  } catch (const std::exception& error) {
    log::debug("the metrics were cut short: {}", error.what());
  }
  return 200;
}

}  // namespace

MetricsEndpoint::MetricsEndpoint(const std::string& address, const Context& context)
    : server_(nullptr, mg_stop) {
  [[maybe_unused]] static const unsigned features = mg_init_library(0);
  std::array<const char*, 9> options{
      "listening_ports",    address.c_str(), "num_threads", "2", "connection_queue", "2",
      "request_timeout_ms", "2000"};
  const mg_callbacks callbacks{};
  server_.reset(mg_start(&callbacks, nullptr, options.data()));
  mg_server_port bound{};
  if (!server_ || mg_get_server_ports(server_.get(), 1, &bound) != 1) {
    // The web server does not say why.
    require_usable(Listener::TcpAddress{address}, false);
    throw Error(EIO, "cannot serve metrics on {}", address);
  }
  mg_set_request_handler(server_.get(), "/metrics", serve_page, const_cast<Context*>(&context));
  address_ = fmt::format("{}:{}", address.substr(0, address.rfind(':')), bound.port);
}

}  // namespace slade
