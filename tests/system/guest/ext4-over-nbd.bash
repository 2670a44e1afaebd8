set -euxo pipefail
# shellcheck source=tests/system/guest/daemon.bash
source /mnt/daemon.bash

attach() {
  nbd-client -unix "$SLADE_POOL/nbd.sock" /dev/nbd0 -name vm -connections 2
}

files=/usr/include/rocksdb
mount_disk
start_daemon --set post.schedule=always
sladectl volume create vm 1G
attach
mkfs.ext4 -q /dev/nbd0
mkdir /run/vm
mount /dev/nbd0 /run/vm
cp -r $files /run/vm/first
cp -r $files /run/vm/second
head -c 16M /dev/urandom >/run/vm/doomed
sync
before=$(pool_stat logical_blocks)
rm /run/vm/doomed
sync
fstrim /run/vm
(($(pool_stat logical_blocks) < before - 4000))
umount /run/vm
nbd-client -d /dev/nbd0

stop_daemon
start_daemon
sladectl optimize
(($(pool_stat stored_blocks) < $(pool_stat logical_blocks) - 200))
attach
e2fsck -fn /dev/nbd0
mount -o ro /dev/nbd0 /run/vm
diff -r $files /run/vm/first
diff -r $files /run/vm/second
umount /run/vm
nbd-client -d /dev/nbd0
stop_daemon
