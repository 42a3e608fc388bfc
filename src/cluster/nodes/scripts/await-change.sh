#!/bin/sh
# await-change.sh FOLDER CHECKSUM: ends when the hosts.toml files in the folder no longer have this checksum.
# Nodes have no common tool for inotify. When the proxy disconnects, Docker closes the input, which ends this too.
exec 3<&0
(read -r _ <&3 || kill $$) >/dev/null 2>&1 &
sums=$(md5sum "$1"/*/hosts.toml 2>/dev/null)
if [ "$(md5sum "$1"/*/hosts.toml 2>/dev/null | md5sum)" = "$2  -" ]; then
  while [ "$(exec md5sum "$1"/*/hosts.toml 2>/dev/null)" = "$sums" ]; do sleep 1; done
fi
kill $!
echo changed
