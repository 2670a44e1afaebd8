#include "daemon/device_commands.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "daemon/background_work.h"

namespace slade::control {
namespace {

std::filesystem::path path_in(const Message& message, const char* key) {
  std::filesystem::path path = std::filesystem::path(message.text(key)).lexically_normal();
  if (!path.is_absolute() || path.native().find('\0') != std::string::npos)
    throw Error(EINVAL, "a device's path must be absolute, and \"{}\" is not", printable(path.native()));
  return path;
}

std::optional<std::uint64_t> size_in(const Message& message) {
  return message.has("size_bytes") ? std::optional(message.number("size_bytes")) : std::nullopt;
}

DeviceSpec new_device(const Context& context, const Message& message, const char* key) {
  DeviceSpec spec{path_in(message, key), size_in(message)};
  if (message.is_second("tier", "capacity", "fast")) spec.tier = format::Tier::fast;
  if (message.is_second("kind", "ssd", "hdd")) spec.medium = format::Medium::hdd;
  if (context.pool.devices().count() >= context.most_devices) {
    throw Error(EMFILE,
                "there is no file descriptor for another device; restart sladed, with a higher "
                "LimitNOFILE= or ulimit -n");
  }
  return spec;
}

void remove_device(const Context& context, const Message& message, const Caller& caller) {
  using Damage = DeviceRemover::Damage;
  DeviceChanger& changer = context.pool.device_changer();
  DeviceRemover& remover = context.background.device_remover();
  const std::filesystem::path path = path_in(message, "path");
  const DeviceId place = message.text("command") == "device-replace"
                             ? changer.begin_replacement(path, new_device(context, message, "new_path"),
                                                         remover.disposable_blocks())
                             : changer.begin_removal(path, remover.disposable_blocks());
  log::info("device {} is to leave the pool", path.string());
  remover.remove(place, message.is_true("discard_lost") ? Damage::given_up : Damage::tried_again,
                 progress_reporter(context, message, caller));
}

}  // namespace

std::optional<Json> carry_out_for_devices(const Context& context, const Message& message,
                                          const Caller& caller) {
  const std::string command = message.text("command");
  if (command == "device-add") {
    context.pool.device_changer().add(new_device(context, message, "path"));
  } else if (command == "device-grow") {
    context.pool.device_changer().grow(path_in(message, "path"), size_in(message));
  } else if (command == "device-remove" || command == "device-replace") {
    remove_device(context, message, caller);
  } else {
    return std::nullopt;
  }
  log::info("{} device {}, the pool holds up to {}",
            command == "device-add" || command == "device-grow" ? "with" : "without",
            path_in(message, "path").string(),
            format_size(context.pool.devices().capacity_blocks() * block_bytes));
  return Json::object();
}

}  // namespace slade::control
