#!/bin/sh
# boot.sh ROOT SCRATCH: becomes the systemd of a test host. Run it as process 1 of fresh namespaces.
# ROOT stays as it is: changes go to memory. SCRATCH/files is copied over the host's file system.
set -eu
lower=$1 scratch=$2
root=$scratch/memory/root

mkdir "$scratch/memory"
mount -t tmpfs tmpfs "$scratch/memory"
mkdir "$root" "$scratch/memory/upper" "$scratch/memory/work"
mount -t overlay overlay -o "lowerdir=$lower,upperdir=$scratch/memory/upper,workdir=$scratch/memory/work" "$root"
cp -R "$scratch/files/." "$root"
cd "$root"

mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
for node in null zero full random urandom tty; do
    cp -a /dev/$node dev/
done
mkdir dev/pts dev/shm
mount -t devpts -o newinstance,ptmxmode=0666 devpts dev/pts
ln -s pts/ptmx dev/ptmx

# These would act on the kernel, which is the real machine's.
for unit in systemd-sysctl.service systemd-binfmt.service systemd-modules-load.service systemd-pstore.service \
    proc-sys-fs-binfmt_misc.automount systemd-journald-audit.socket fstrim.timer e2scrub_reap.service getty.target; do
    ln -sf /dev/null etc/systemd/system/$unit
done

mkdir old
pivot_root . old
export PATH=/usr/sbin:/usr/bin
hash -r
umount -l /old
mount --make-rshared / # LoadCredential needs it
useradd --create-home pi
echo pi:test-password | chpasswd
exec env -i container=other setpriv --bounding-set=-sys_time,-sys_module,-sys_boot,-sys_rawio /lib/systemd/systemd
