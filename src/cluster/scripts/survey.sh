#!/bin/sh
# Prints how containerd is set to reach registries, one fact a line.
config_path() {
  awk '/^[ \t]*\[/ { inside = /[.]registry[ \t]*\]/ }
    inside && /^[ \t]*config_path[ \t]*=/ { split($0, part, /["\047]/); sub(/:.*/, "", part[2]); if (part[2] != "") { print part[2]; exit } }'
}
for config in /var/lib/rancher/k3s/agent/etc/containerd/config.toml /etc/containerd/config.toml; do
  [ -f "$config" ] && path=$(config_path <"$config") && break
done
[ -n "$path" ] || path=$(containerd config dump 2>/dev/null | config_path)
echo "path $path"
echo "proxy ${CONTAINERD_HTTPS_PROXY:-${HTTPS_PROXY:-${https_proxy:-}}}"
echo "bypass ${CONTAINERD_NO_PROXY:-${NO_PROXY:-${no_proxy:-}}}"
[ -z "$path" ] || for file in "$path"/*/hosts.toml; do
  [ -f "$file" ] || continue
  folder=${file%/*}
  # shellcheck disable=SC2046 # One line, however many hosts.
  echo "hosts ${folder##*/}" $(grep -E '^[[:space:]]*(server|.host[.])' "$file" | grep -oE 'https?://[^/"'"'"']+')
done
