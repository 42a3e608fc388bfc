#!/bin/sh
# find-ca.sh LINE CONFIG_PATH MOUNT: says whether containerd can find a CA that has this line.
if cat /etc/ssl/certs/*.crt /etc/ssl/certs/*.pem "$2"/*/*.crt 2>/dev/null | grep -qF -e "$1"; then
  echo present
elif grep -q " $3 " /proc/mounts; then
  echo other-mounted
else
  echo absent
fi
