#!/bin/sh
# kubectl.sh run INPUT ARGUMENT... | follow ARGUMENT...: runs a control-plane node's own kubectl, as its administrator.
mode=$1
shift
for config in /etc/rancher/k3s/k3s.yaml /var/lib/minikube/kubeconfig /etc/kubernetes/admin.conf; do
  [ -f "$config" ] && export KUBECONFIG="$config" && break
done
kubectl=kubectl
for program in /var/lib/minikube/binaries/*/kubectl; do
  [ -x "$program" ] && kubectl=$program
done
unset http_proxy https_proxy HTTP_PROXY HTTPS_PROXY

if [ "$mode" = run ]; then
  input=$1
  shift
  printf %s "$input" | "$kubectl" "$@"
  exit
fi
# When the proxy disconnects, Docker leaves the command running but closes its input. So kubectl is killed then.
exec 3<&0
"$kubectl" "$@" &
following=$!
(read -r _ <&3 || kill $following) >/dev/null 2>&1 &
wait $following
