set -euxo pipefail
# shellcheck source=tests/system/guest/daemon.bash
source /mnt/daemon.bash

# The first argument is what the refusal must mention.
refuses() {
  if "${@:2}" 2>/run/refusal; then return 1; fi
  grep "$1" /run/refusal
}

files=/usr/include/rocksdb
mount_disk
start_daemon --set post.schedule=always
sladectl volume create vm 1G
[[ $(sladectl attach vm /dev/nbd3) == /dev/nbd3 && $(sladectl attach vm) == /dev/nbd3 ]]
[[ $(blockdev --getss /dev/slade/vm) == 512 ]]
sladectl volume create other 1M
refuses 'in use' sladectl attach other /dev/nbd3
mkfs.ext4 -q /dev/slade/vm
mkdir /run/vm
mount /dev/slade/vm /run/vm
refuses 'mounted on /run/vm' sladectl detach vm
cp -r $files /run/vm/first
cp -r $files /run/vm/second
head -c 16M /dev/urandom >/run/vm/doomed
sync
before=$(pool_stat logical_blocks)
rm /run/vm/doomed
sync
fstrim /run/vm
(($(pool_stat logical_blocks) < before - 4000))
sladectl volume resize vm 2G
[[ $(blockdev --getsize64 /dev/nbd3) == $((2 << 30)) ]]

# A write that was answered and never flushed, then a kill, and a read that has to wait for the next daemon.
head -c 1M /dev/urandom >/run/unflushed
dd if=/run/unflushed of=/run/vm/unflushed bs=1M oflag=direct
kill -KILL "$daemon"
dd if=/run/vm/unflushed of=/run/read-back bs=1M iflag=direct &
reader=$!
start_daemon
wait $reader
cmp /run/unflushed /run/read-back

sladectl volume rename vm renamed
stop_daemon
start_daemon
umount /run/vm
[[ $(dmesg) != *'I/O error'* ]]
exec 7</dev/nbd3
refuses 'in use by bash' sladectl detach /dev/nbd3 7<&-
exec 7<&-
sladectl detach renamed
[[ ! -L /dev/slade/vm ]]
refuses 'not attached' sladectl detach renamed

sladectl optimize
(($(pool_stat stored_blocks) < $(pool_stat logical_blocks) - 200))
sladectl volume snapshot renamed now
[[ $(blockdev --getro "$(sladectl attach renamed@now --sector-size 4096)") == 1 ]]
sladectl detach renamed@now

nbd-client -unix "$SLADE_POOL/nbd.sock" /dev/nbd0 -name renamed -connections 2
e2fsck -fn /dev/nbd0
mount -o ro /dev/nbd0 /run/vm
diff -r $files /run/vm/first
diff -r $files /run/vm/second
umount /run/vm
nbd-client -d /dev/nbd0
stop_daemon
