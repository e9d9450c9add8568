#!/bin/sh
# Usage: need.sh PACKAGE:FILE...
# Installs each Debian package whose FILE, a command or a path, is missing. Without root rights, lists them.
set -eu
PATH=$PATH:/usr/sbin:/sbin

missing=
for wanted; do
  file=${wanted#*:}
  case $file in
    /*) [ -e "$file" ] ;;
    *) command -v "$file" >/dev/null ;;
  esac || missing="$missing ${wanted%%:*}"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ]; then as_root="env"; else as_root="sudo -n env"; fi
if ! command -v apt-get >/dev/null || ! $as_root true 2>/dev/null; then
  echo "System packages are missing. On Debian or Ubuntu: sudo apt-get install$missing" >&2
  exit 1
fi
echo "Installing$missing"
apt="$as_root DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600 -o Acquire::Retries=3"
# The time-out does not cover the lock on the lists, which a machine's own updates may hold.
$apt update || { sleep 20 && $apt update; }
# shellcheck disable=SC2086
$apt install -y --no-install-recommends --no-upgrade $missing >/dev/null
