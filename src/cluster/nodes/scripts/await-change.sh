#!/bin/sh
# await-change.sh FOLDER CHECKSUM: ends when the hosts.toml files in the folder no longer have this checksum.
# Nodes have no common tool for inotify. When the proxy disconnects, Docker closes the input, which ends this too.
exec 3<&0
(read -r _ <&3 || kill $$) >/dev/null 2>&1 &
while [ "$(md5sum "$1"/*/hosts.toml 2>/dev/null | md5sum)" = "$2  -" ]; do sleep 1; done
kill $!
echo changed
