set -euxo pipefail
# shellcheck source=tests/system/guest/daemon.bash
source /mnt/daemon.bash

has_size() {
  (($(<"/sys/block/${1#/dev/}/size") * 512 == $2 << 20))
}

kernel_waits_for_requests() {
  grep -qs blk_mq_freeze_queue_wait /proc/[0-9]*/task/*/wchan
}

# One write that the kernel splits into 512 requests, which the limit spreads over 13 s.
queue_writes() {
  echo 4 >"/sys/block/${2#/dev/}/queue/max_sectors_kb"
  sladectl volume set "$1" --iops 40
  dd if=/run/data of="$2" bs=2M oflag=direct status=none &
  writer=$!
  within 60 has_requests "$2"
}

require_data() {
  sladectl volume set "$1" --iops 0
  dd if="$2" of=/run/read-back bs=2M count=1 iflag=direct status=none &
  succeed $!
  cmp /run/data /run/read-back
}

mount_disk
start_daemon --set redo.directory=/run
for name in one several other; do sladectl volume create $name 64M; done
one=$(sladectl attach one)
several=$(sladectl attach several --connections 4)
other=$(sladectl attach other)
head -c 2M /dev/urandom >/run/data

# The command resizes the device, and the daemon is killed.
queue_writes one "$one"
sladectl volume resize one 128M &
resize=$!
within 60 kernel_waits_for_requests
kill_daemon
start_daemon --set redo.directory=/run
dd if="$other" of=/dev/null bs=4k count=1 iflag=direct status=none &
succeed $! $resize $writer
has_size "$one" 128
require_data one "$one"

# The keeper does, since this user may not, and the daemon is restarted.
queue_writes several "$several"
setpriv --reuid=65534 --inh-caps=+dac_override --ambient-caps=+dac_override sladectl volume resize several 128M
within 60 kernel_waits_for_requests
stop_daemon
start_daemon --set redo.directory=/run
sladectl volume set several --iops 0
succeed $writer
within 60 has_size "$several" 128
require_data several "$several"

# A device that is never idle, and a command that is killed.
fio --filename="$one" --name=load --size=4M --bs=16k --rw=randwrite --direct=1 --ioengine=libaio --iodepth=16 \
  --verify=crc32c --verify_fatal=1 --verify_backlog=64 --time_based --runtime=15 --aux-path=/run --output=/run/fio.log &
load=$!
within 60 has_requests "$one"
sladectl volume resize one 192M &
succeed $!
has_size "$one" 192
kernel_never_said 'I/O error'
dmesg --clear
sladectl volume resize one 256M &
within 60 kernel_said "${one#/dev/}: reconnected"
kill -KILL $! || true
sladectl volume resize one 320M &
succeed $! $load
has_size "$one" 320

kernel_never_said 'I/O error'
for name in one several other; do
  sladectl detach $name
  sladectl volume delete $name --yes
done
stop_daemon
