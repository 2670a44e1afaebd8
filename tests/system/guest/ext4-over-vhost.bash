# In the guest: vda is the volume, and vdb a snapshot.
set -euxo pipefail
# shellcheck source=tests/system/guest/daemon.bash
source /mnt/daemon.bash

has_size() {
  (($(blockdev --getsize64 /dev/vda) == $1))
}
verify_files() {
  fio --directory=/run/disk --ioengine=libaio --direct=1 --iodepth=32 --rw=randwrite --bsrange=512-64k --size=16M \
    --verify=crc32c --verify_fatal=1 --verify_state_save=0 --minimal "$@" \
    --name=first --cpus_allowed=0 --name=second --cpus_allowed=1 --fsync=64 >/dev/null
}

[[ $(</sys/block/vda/serial) == "$(</mnt/serial)" ]]
[[ -d /sys/block/vda/mq/1 && $(</sys/block/vda/queue/write_cache) == 'write back' ]]
[[ $(</sys/block/vda/ro) == 0 && $(</sys/block/vdb/ro) == 1 ]]
blkdiscard --zeroout --length 8M /dev/vda
mke2fs -q -t ext4 /dev/vda
mount_disk
touch /mnt/loaded
round=0
until [[ -e /mnt/enough ]]; do
  verify_files --randseed=$((++round))
done

within 60 has_size $((1 << 30))
resize2fs /dev/vda
fstrim /run/disk
umount /run/disk
e2fsck -fn /dev/vda
mount_disk
verify_files --randseed=$round --verify_only
umount /run/disk
cmp -n 4M /dev/vdb /dev/zero
kernel_never_said 'I/O error|EXT4-fs error'
