#!/bin/sh
# images.sh RUNTIME list | drop NAME... | pull NAME CONFIG_PATH [LABEL...]
set -e
runtime=$1 verb=$2
shift 2
images() { ctr -n k8s.io images "$@"; }

pull_with_ctr() {
  local_pull=$(images pull --help | grep -oe '--local' | head -n 1)
  HTTPS_PROXY=${CONTAINERD_HTTPS_PROXY:-${HTTPS_PROXY:-}} images pull ${local_pull:+"$local_pull"} ${2:+--hosts-dir "$2"} "$1"
}

case $runtime-$verb in
containerd-list)
  # Leases first: a pull that ends between the two is then in one list or the other.
  ctr -n k8s.io leases ls -q | sed 's/^/lease /'
  images ls
  ;;
containerd-drop) images rm "$@" ;;
containerd-pull)
  name=$1
  if command -v crictl; then crictl pull "$name"; else pull_with_ctr "$name" "$2"; fi >/dev/null
  shift 2
  [ $# -eq 0 ] || images label "$name" "$@"
  ;;
docker-list) docker images --no-trunc --digests --format '{{.Repository}}:{{.Tag}} {{.Digest}} {{.ID}}' ;;
docker-pull) docker pull -q "$1" ;;
crio-list) crictl images --no-trunc --digests | awk 'NR > 1 { print $1 ":" $2, $3, $4 }' ;;
crio-pull) crictl pull "$1" ;;
esac
