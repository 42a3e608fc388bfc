#!/bin/sh
# kubectl.sh INPUT ARGUMENT...: runs a control-plane node's own kubectl, as its administrator.
input=$1
shift
for config in /etc/rancher/k3s/k3s.yaml /var/lib/minikube/kubeconfig /etc/kubernetes/admin.conf; do
  [ -f "$config" ] && export KUBECONFIG="$config" && break
done
kubectl=kubectl
for program in /var/lib/minikube/binaries/*/kubectl; do
  [ -x "$program" ] && kubectl=$program
done
unset http_proxy https_proxy HTTP_PROXY HTTPS_PROXY
printf %s "$input" | "$kubectl" "$@"
