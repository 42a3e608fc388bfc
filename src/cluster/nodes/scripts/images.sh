#!/bin/sh
# images.sh RUNTIME list CONFIG_PATH | target NAME | read DIGEST | drop NAME | tag SOURCE NAME | pull NAME CONFIG_PATH [LABEL...]
#   | remove DIGEST NAME... | purge REPOSITORY
set -e
runtime=$1 verb=$2
shift 2
containerd_cli() { ctr --connect-timeout 5s -n k8s.io "$@"; }
images() { containerd_cli images "$@"; }
target_of() {
  row=$(images ls "name==\"$1\"")
  printf '%s\n' "$row" | awk 'NR == 2 { print $3 }'
}

pull_with_ctr() {
  local_pull=$(images pull --help | grep -oe '--local' | head -n 1)
  HTTPS_PROXY=${CONTAINERD_HTTPS_PROXY:-${HTTPS_PROXY:-}} images pull ${local_pull:+"$local_pull"} ${2:+--hosts-dir "$2"} "$1"
  # CRI would add this name, and without it the image would pass for an imported one.
  images tag "$1" "${1%:*}@$(target_of "$1")" 2>/dev/null || true
}

# CRI also names an image by its config's digest. Any name beyond that and those given, or a pin, keeps the image.
remove_with_ctr() {
  rows=$(images ls "target.digest==$1")
  shift
  names=$(printf '%s\n' "$rows" | awk -v given=" $* " '
    NR > 1 { names = names " " $1; if ($NF ~ /pinned/ || ($1 !~ /^sha256:/ && !index(given, " " $1 " "))) stays = 1 }
    END { if (!stays) print names }')
  # shellcheck disable=SC2086 # Names have no spaces.
  [ -z "$names" ] || images rm $names
}

case $runtime-$verb in
containerd-list)
  echo "checksum $(md5sum "$1"/*/hosts.toml 2>/dev/null | md5sum)"
  # Leases first: a pull that ends between the two is then in one list or the other.
  containerd_cli leases ls
  # A full row is slow, since ctr adds up the image's size. So only tags get one, and other names are just listed.
  images ls -q | { images ls 'name~="^[^@]*/[^@]*$"' && cat; }
  ;;
containerd-target) target_of "$1" ;;
containerd-read) containerd_cli content get "$1" ;;
containerd-drop) images rm "$1" ;;
containerd-tag) images tag "$1" "$2" ;;
containerd-pull)
  name=$1
  if command -v crictl; then crictl pull "$name"; else pull_with_ctr "$name" "$2"; fi >/dev/null
  shift 2
  [ $# -eq 0 ] || images label "$name" "$@"
  ;;
containerd-remove) remove_with_ctr "$@" ;;
docker-remove) shift && docker rmi "$@" ;;
crio-remove) crictl rmi "$2" ;;
containerd-purge)
  # CRI also names an image by its config's digest, so every name with the same target goes.
  names=$(images ls "name~=\"^$1[:@]\"")
  for target in $(printf '%s\n' "$names" | awk 'NR > 1 && !seen[$3]++ { print $3 }'); do
    for name in $(images ls -q "target.digest==$target"); do images rm --sync "$name"; done
  done
  ;;
docker-purge) for id in $(docker images -q "${1#docker.io/}" | sort -u); do docker rmi -f "$id"; done ;;
crio-purge) for id in $(crictl images --no-trunc --digests | awk -v name="$1" '$1 == name { print $4 }'); do crictl rmi "$id"; done ;;
docker-list) docker images --no-trunc --digests --format '{{.Repository}}:{{.Tag}} {{.Digest}} {{.ID}}' ;;
docker-pull) docker pull -q "$1" ;;
crio-list)
  listing=$(crictl images --no-trunc --digests)
  printf '%s\n' "$listing" | awk 'NR > 1 { print $1 ":" $2, $3, $4 }'
  ;;
crio-pull) crictl pull "$1" ;;
*) echo "$runtime cannot $verb" >&2 && exit 2 ;;
esac
