#!/bin/sh
# Gets Kubernetes and the tools that deploy to it from conda-forge, and what a node needs besides from Debian.
set -eu
target=$1
# shellcheck source=test/rig/private-apt.sh
. "$(dirname "$0")/private-apt.sh"

rm -rf "$target/conda"
micromamba create --yes --quiet --root-prefix "$work" --prefix "$target/conda" --override-channels --channel conda-forge \
  kubernetes-server=1.34 kubernetes-node=1.34 kubernetes-client=1.34 kubernetes-helm=4 coredns kustomize tilt ko go-nocgo

use_suite bookworm
download containernetworking-plugins
unpack_into cni

# The API server streams its lists, which Debian 12's etcd 3.4 can't serve.
use_suite forky
download etcd-server
unpack_into etcd

rm -rf "$work"
