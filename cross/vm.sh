#!/bin/sh
# Usage: vm.sh FOLDER BUNDLE CHECKS
# Boots FOLDER/root, an unpacked Debian, with no network, and runs CHECKS/scenario.py in it on the bundle.
set -eu
PATH=$PATH:/usr/sbin:/sbin
vm=$1 bundle=$2 checks=$3
root=$vm/root

# No package's install script has run, so create the few files that a boot needs.
for name in passwd group; do cp "$root/usr/share/base-passwd/$name.master" "$root/etc/$name"; done
printf 'passwd: files\ngroup: files\n' >"$root/etc/nsswitch.conf"
: >"$root/etc/machine-id"
rm -rf "$root/opt/check"
mkdir -p "$root/dev" "$root/opt/check"
cp -r "$checks/." "$root/opt/check"
cp "$bundle" "$root/opt/check/bundle.tar.gz"
cp "$checks/check.service" "$root/etc/systemd/system"
chmod -R a+rX "$root/opt"

rm -f "$vm/disk"
# fakeroot makes root own the files, whoever unpacked them.
fakeroot mke2fs -q -t ext4 -d "$root" "$vm/disk" 2G >/dev/null

# The cloud kernel has NVMe and ext4 built in, so it needs no initramfs. The second serial port is for the autopilot.
timeout --foreground 2400 qemu-system-aarch64 -M virt -cpu cortex-a53 -m 1024 -nic none -display none -monitor none \
  -no-reboot -serial stdio -chardev null,id=autopilot -device pci-serial,chardev=autopilot \
  -drive "file=$vm/disk,format=raw,if=none,id=disk,cache=unsafe" -device nvme,drive=disk,serial=1 \
  -kernel "$vm"/kernel/boot/vmlinuz-* \
  -append 'root=/dev/nvme0n1 rw rootwait console=ttyAMA0 quiet panic=-1 mitigations=off systemd.unit=check.service' \
  </dev/null | tee "$vm/console.log" | sed -nu 's/\r//; s/^check: //p'
rm -f "$vm/disk"

# QEMU exits with 0 whatever happened inside.
if ! grep -Eq '^check: [1-9][0-9]* passed, 0 failed' "$vm/console.log"; then
  grep -v '^check: ' "$vm/console.log" >&2
  echo "The checks in the VM failed. Its console is in $vm/console.log" >&2
  exit 1
fi
