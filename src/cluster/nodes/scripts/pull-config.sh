#!/bin/sh
# Prints what decides how a node reaches registries. Each record is NUL, a name, NUL, and its text.
record() { printf '\0%s\0' "$1"; }
show() { if [ -f "$1" ]; then record "${2:-$1}" && cat "$1"; fi; }
config_path() {
  awk '/^[ \t]*\[/ { inside = /[.]registry[ \t]*\]/ }
    inside && /^[ \t]*config_path[ \t]*=/ { split($0, part, /["\047]/); if (part[2] != "") { print part[2]; exit } }'
}

runtime=containerd
case $(cat /etc/crictl.yaml 2>/dev/null) in
*cri-dockerd* | *dockershim*) runtime=docker ;;
*crio*) runtime=crio ;;
esac
record runtime && printf %s $runtime
record running && case $runtime in
containerd) ctr --connect-timeout 3s version 2>/dev/null | sed -n '/^Server/,$s/ *Version: *//p' ;;
docker) docker version -f '{{.Server.Version}}' 2>/dev/null ;;
crio) pidof crio ;;
esac
record cri && [ $runtime = containerd ] && ctr --connect-timeout 3s plugins ls 2>/dev/null | awk '$2 == "cri" { print $NF }'

if tr '\0' '\n' </proc/1/cmdline | grep -qxE -e '--disable-agent(=true)?' ||
  grep -qsE '^disable-agent: *"?true' /etc/rancher/k3s/config.yaml; then
  record agentless
fi

process=$(pidof "$(echo $runtime | sed 's/^docker$/dockerd/')" 2>/dev/null | tr ' ' '\n' | sort -n | head -n 1)
record environment
{ env && tr '\0' '\n' <"/proc/${process:-0}/environ"; } 2>/dev/null | grep -i '^[a-z_]*_proxy='

# containerd's settings as it merges them with the files that they import. Nothing, if they import none.
merged() { grep -qsE '^[[:space:]]*imports[[:space:]]*=' "$1" && containerd --config "$1" config dump 2>/dev/null; }
for config in /var/lib/rancher/k3s/agent/etc/containerd/config.toml /etc/containerd/config.toml; do
  [ -f "$config" ] && break
done
settings=$(merged "$config")
path=$(printf %s "${settings:-$(cat "$config" 2>/dev/null)}" | config_path)
[ -n "$path$settings" ] || [ $runtime != containerd ] || path=$(containerd config dump 2>/dev/null | config_path)
record path && printf %s "$path"
show "$config" config
record merged && printf %s "$settings"
show "$config.before-autoregistry" own-config
record own-merged && merged "$config.before-autoregistry"
show /etc/hosts hosts
show /etc/autoregistry/node.json marker
show "/etc/systemd/system/$runtime.service.d/zz-autoregistry.conf" drop-in
path=${path:-/etc/containerd/certs.d}
record checksum && md5sum "${path%%:*}"/*/hosts.toml 2>/dev/null | md5sum
for file in "${path%%:*}"/*/*; do
  case $file in
  *.toml | *.toml.before-autoregistry) show "$file" ;;
  *.crt | *.cert | *.key) record "$file" ;;
  esac
done
exit 0
