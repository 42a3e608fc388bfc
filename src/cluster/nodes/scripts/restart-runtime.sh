#!/bin/sh
# restart-runtime.sh RUNTIME: restarts a node's runtime, and waits until it answers.
answers() {
  case $1 in
  containerd) ctr version ;;
  docker) docker version ;;
  crio) crictl version ;;
  esac >/dev/null 2>&1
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
