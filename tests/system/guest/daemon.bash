# For scripts that run in the guest: sladed, on a pool on the guest's first disk.

export SLADE_POOL=/run/disk/pool
PATH=/mnt/bin:$PATH

mount_disk() {
  mkdir -p /run/disk
  mount /dev/vda /run/disk
}

# shellcheck disable=SC2120  # Its flags are optional.
start_daemon() {
  sladed --set memory=256M "$@" &
  daemon=$!
  until sladectl stats >/dev/null 2>&1; do
    kill -0 "$daemon"
    sleep 0.2
  done
}

stop_daemon() {
  kill -TERM "$daemon"
  wait "$daemon"
}

pool_stat() {
  sladectl stats --json | jq ".pool.$1"
}
