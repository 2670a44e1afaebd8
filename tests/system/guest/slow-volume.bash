set -euxo pipefail
# shellcheck source=tests/system/guest/daemon.bash
source /mnt/daemon.bash

kept_connections() {
  kernel_never_said "${1#/dev/}: (reconnected|Connection timed out)"
}

has_time_out() {
  (($(<"/sys/block/${1#/dev/}/queue/io_timeout") == $2 * 1000))
}

mount_disk
start_daemon --set redo.directory=/run
for name in one several; do sladectl volume create $name 64M; done
one=$(sladectl attach one)
several=$(sladectl attach several --connections 4)
within 60 has_time_out "$one" 15
head -c 7M /dev/urandom >/run/data
for device in "$one" "$several"; do dd if=/run/data of="$device" bs=7M oflag=direct status=none; done

# 28 s of requests at once. Writes would not do: their time begins only when the socket has room for them.
jobs=()
for name in one several; do
  sladectl volume set $name --bandwidth 256K
  dd if="${!name}" of=/run/$name bs=7M count=1 iflag=direct status=none &
  jobs+=($!)
done
succeed "${jobs[@]}"
for name in one several; do
  kept_connections "${!name}"
  sladectl volume set $name --bandwidth 0
  cmp /run/data /run/$name
done
# A restart costs no more than it did before the limit.
within 60 has_time_out "$several" 15

# A flush that cannot end until the kernel's time-out has passed.
dmesg --clear
fsfreeze --freeze /run/disk
jobs=()
for name in one several; do
  dd if=/dev/urandom of="${!name}" bs=4k count=1 oflag=direct conv=fsync status=none &
  jobs+=($!)
done
within 60 kernel_said "${one#/dev/}: Possible stuck request"
within 60 has_time_out "$several" 60
fsfreeze --unfreeze /run/disk
succeed "${jobs[@]}"
kept_connections "$one"
kernel_never_said 'I/O error'
