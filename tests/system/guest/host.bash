# For tests that boot a guest: makes $work, with the programs, the guest's scripts and an ext4 disk.
# The first argument is the directory that holds sladed and sladectl.

PATH=$PATH:/usr/sbin:/sbin
here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
work=$(mktemp -d /var/tmp/slade-test.XXXXXX)
trap 'rm -rf "$work"' EXIT
mkdir "$work/bin"
cp "$1"/{sladed,sladectl} "$work/bin/"
cp "$here"/*.bash "$work/"
mke2fs -q -t ext4 "$work/disk.img" 2G >/dev/null

# Takes guest-run's options, and then the name of a script.
run_in_guest() {
  "$here/guest-run" -d "$work/disk.img" "${@:1:$#-1}" "$work" "${!#}"
}
