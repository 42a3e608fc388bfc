#!/bin/sh
# restart-runtime.sh RUNTIME: restarts a node's runtime, and waits until it serves CRI, as the kubelet needs.
answers() {
  case $1 in
  containerd)
    # With registry settings that it refuses, containerd starts all the same, and leaves CRI out.
    plugins=$(ctr plugins ls 2>/dev/null) || return 1
    printf '%s\n' "$plugins" | grep -qE ' cri .* ok *$' && return
    cause=$(ctr plugins ls -d | awk '$1 == "Type:" { of_cri = /[.]cri[.]/ } $1 == "ID:" && $2 == "cri" { of_cri = 1 }
      of_cri && sub(/.*Message:[ \t]*/, "") { print; exit }')
    echo "containerd started without CRI: $cause" >&2
    exit 1
    ;;
  docker) { docker version && { ! command -v crictl || crictl version; }; } >/dev/null 2>&1 ;;
  crio) crictl version >/dev/null 2>&1 ;;
  esac
}
# After three starts in a minute, as minikube's own set-up makes, systemd refuses another without this reset.
systemctl reset-failed "$1" 2>/dev/null
systemctl daemon-reload && systemctl restart "$1" || exit 1
for _ in $(seq 60); do
  answers "$1" && exit 0
  sleep 0.5
done
echo "$1 did not start again" >&2
exit 1
