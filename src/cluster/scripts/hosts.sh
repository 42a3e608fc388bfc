#!/bin/sh
# hosts.sh write FOLDER SERVER NAME... | enable_config_path FOLDER | restore FOLDER
# Folders that it makes carry a marker, so that restore removes those and no others.
set -e
mark='# Written by autoregistry attach. Undo with: autoregistry detach'
ours() { [ -f "$1" ] && [ "$(head -n 1 "$1")" = "$mark" ]; }
make_folder() { [ -d "$1" ] || { mkdir -p "$1" && : >"$1/.made-by-autoregistry"; }; }
restart_containerd() {
  systemctl restart containerd
  for _ in 1 2 3 4 5 6 7 8 9 10; do ctr version >/dev/null 2>&1 && return; sleep 1; done
  return 1
}

write() {
  path=$1 server=$2
  shift 2
  make_folder "$path"
  for name; do
    file=$path/$name/hosts.toml
    make_folder "$path/$name"
    if [ -f "$file" ] && ! ours "$file"; then cp -p "$file" "$file.before-autoregistry"; fi
    printf '%s\nserver = "%s"\ncapabilities = ["pull", "resolve"]\n\n[host]\n' "$mark" "$server" >"$file.new"
    if [ -f "$file.before-autoregistry" ]; then
      printf '\n# Set aside in hosts.toml.before-autoregistry, since other hosts could answer with an old image:\n' >>"$file.new"
      tr -cd '\n\t -~' <"$file.before-autoregistry" | sed 's/^/# /' >>"$file.new"
      echo "$name"
    fi
    mv "$file.new" "$file"
  done
}

enable_config_path() {
  config=/etc/containerd/config.toml
  if grep -qE '^[^#]*registry[.](mirrors|configs.*tls)|^[^#]*[.]registry[]]' "$config"; then
    echo "its containerd has registry settings that exclude config_path" >&2
    exit 1
  fi
  plugin=io.containerd.grpc.v1.cri
  if grep -qE '^version *= *[3-9]' "$config"; then plugin=io.containerd.cri.v1.images; fi
  cp -p "$config" "$config.before-autoregistry"
  printf '\n%s\n[plugins."%s".registry]\n  config_path = "%s"\n' "$mark" "$plugin" "$1" >>"$config"
  restart_containerd || { mv "$config.before-autoregistry" "$config"; restart_containerd; echo "containerd did not start with config_path" >&2; exit 1; }
}

restore() {
  remove_if_made() {
    [ -f "$1/.made-by-autoregistry" ] || return 0
    rm "$1/.made-by-autoregistry"
    rmdir "$1" 2>/dev/null || true
  }
  for file in "$1"/*/hosts.toml; do
    ours "$file" || continue
    if [ -f "$file.before-autoregistry" ]; then mv "$file.before-autoregistry" "$file"; else rm "$file"; fi
    remove_if_made "${file%/*}"
    echo restored
  done
  remove_if_made "$1"
  config=/etc/containerd/config.toml
  if [ -f "$config.before-autoregistry" ]; then
    mv "$config.before-autoregistry" "$config"
    restart_containerd
  fi
}

"$@"
