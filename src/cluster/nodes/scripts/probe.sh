#!/bin/sh
# probe.sh URL: prints the address that answered, and the headers. kind's nodes have curl, and k3s's have BusyBox.
unset http_proxy https_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY
if command -v curl >/dev/null; then
  curl -gsS -m 3 -o /dev/null -D - -w 'Connected (%{remote_ip}:0)\n' "$1" 2>&1
  exit 0
fi
# Some builds of BusyBox crash on wget's own -T.
wget -S -O /dev/null "$1" 2>&1 &
asking=$!
(sleep 3 && kill $asking) >/dev/null 2>&1 &
wait $asking || true
