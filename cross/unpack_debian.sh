#!/bin/sh
# Usage: unpack_debian.sh FOLDER PACKAGE,...
# Unpacks Debian 12's arm64 packages and their dependencies. It runs none of their scripts, and needs no root.
set -eu
root=$1
rm -rf "$root"
mkdir -p "$(dirname "$root")"

# Use the host's Debian mirror, if it has one.
mirror() {
  # shellcheck disable=SC2016
  apt-get indextargets --format '$(REPO_URI)' 'Created-By: Packages' 'Origin: Debian' 'Label: Debian' | head -n 1
}
mirror=$(mirror)
if [ -z "$mirror" ] && [ "$(id -u)" = 0 ]; then
  apt-get -qq update
  mirror=$(mirror)
fi

if [ "$(id -u)" = 0 ]; then mode=root; else mode=chrootless; fi
# shellcheck disable=SC2016
mmdebstrap --mode=$mode --variant=extract --arch=arm64 --include="$2" --aptopt='Acquire::Retries "3"' \
  --setup-hook='for name in bin sbin lib; do mkdir -p "$1/usr/$name"; ln -s "usr/$name" "$1/$name"; done' \
  bookworm "$root" ${mirror:+"$mirror"} </dev/null >"$root.log" 2>&1 || { cat "$root.log" >&2; exit 1; }

# qemu-user would use this dev/ptmx instead of the host's, and would follow absolute links out of the folder.
rm -rf "${root:?}/dev"
find "$root" -type l -lname '/*' ! -lname '/dev/*' ! -lname '/proc/*' | while read -r link; do
  ln -sfnr "$root$(readlink "$link")" "$link"
done
