#include "tests/support/private_mount.h"

#include <sched.h>
#include <sys/mount.h>

#include <filesystem>

#include "core/base/error.h"
#include "tests/support/process.h"

namespace slade::test {

bool PrivateMount::is_possible() {
  return unshare(CLONE_NEWNS) == 0 && mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) == 0;
}

PrivateMount::PrivateMount(std::initializer_list<std::string> arguments, std::string target)
    : target_(std::move(target)) {
  std::filesystem::create_directory(target_);
  Words command{"mount"};
  command.insert(command.end(), arguments);
  command.push_back(target_);
  if (!is_possible()) throw Error::system(errno, "cannot make a mount namespace");
  if (const Outcome outcome = run(command); outcome.status != 0)
    throw Error(EIO, "cannot mount {}: {}", target_, outcome.err);
}

PrivateMount::~PrivateMount() {
  umount2(target_.c_str(), MNT_DETACH);
}

}  // namespace slade::test
