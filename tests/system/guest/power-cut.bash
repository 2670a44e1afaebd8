set -euxo pipefail
# shellcheck source=tests/system/guest/daemon.bash
source /mnt/daemon.bash

mount_disk
[[ ! -e flushed ]] || sladectl check
start_daemon --set post.schedule=always --set inline.policy=none
if [[ -e flushed ]]; then
  /usr/bin/python3 power_cut_load.py verify
else
  sladectl volume create vm 64M
fi

if [[ -e last-boot ]]; then
  (($(pool_stat post_deduplicated_blocks) > 0))
  sladectl scrub
  stop_daemon
  sladectl check
else
  while sladectl optimize >/dev/null; do :; done &
  /usr/bin/python3 power_cut_load.py write
fi
