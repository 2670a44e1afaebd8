# In the guest: vda, the root, is served over vhost-user, and vdb over NBD.
set -euxo pipefail

head -c 1M /dev/urandom >/mnt/pattern
for place in /pattern /dev/vdb; do dd if=/mnt/pattern of=$place bs=1M oflag=direct conv=fsync; done
# Or else udev might be the first to read vdb after the restart.
udevadm settle
udevadm control --stop-exec-queue
touch /mnt/booted
until [[ -e /mnt/restarted ]]; do sleep 0.2; done

dd if=/pattern bs=1M iflag=direct | cmp - /mnt/pattern
dd if=/mnt/pattern of=/again bs=1M oflag=direct conv=fsync
touch /mnt/vhost-works
dd if=/dev/vdb bs=1M count=1 iflag=direct | cmp - /mnt/pattern
touch /mnt/nbd-works
