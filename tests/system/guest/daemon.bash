# For scripts that run in the guest: sladed, on a pool on the guest's first disk.

export SLADE_POOL=/run/disk/pool
PATH=/mnt/bin:$PATH
PS4='+ ${SECONDS}s '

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

kill_daemon() {
  kill -KILL "$daemon"
  wait "$daemon" || true
}

# Runs a command until it succeeds. The first argument is how many seconds that may take.
within() {
  local - deadline=$((SECONDS + $1))
  set +x
  until "${@:2}"; do
    if ((SECONDS >= deadline)); then
      echo "still false after $1 s: ${*:2}" >&2
      return 1
    fi
    sleep 0.1
  done
}

has_ended() {
  ! kill -0 "$1" 2>/dev/null
}

# A deadlocked process cannot be killed, so a plain wait would last until the power is cut.
succeed() {
  local job
  for job in "$@"; do
    within 180 has_ended "$job"
    wait "$job"
  done
}

# The argument is a pattern for grep -E.
kernel_said() {
  dmesg >/run/dmesg
  grep -E "$1" /run/dmesg
}

kernel_never_said() {
  ! kernel_said "$1"
}

has_requests() {
  local reads writes
  read -r reads writes <"/sys/block/${1#/dev/}/inflight"
  ((reads + writes > 0))
}
