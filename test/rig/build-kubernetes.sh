#!/bin/sh
# Builds Kubernetes from Debian 12's source package, the last that holds the servers, with Debian's Go.
set -eu
target=$1
# shellcheck source=test/rig/private-apt.sh
. "$(dirname "$0")/private-apt.sh"

use_suite bookworm deb-src
download etcd-server containernetworking-plugins
unpack_into kubernetes
rm "$work"/cache/archives/*.deb
download golang-1.19-go golang-1.19-src
unpack_into apt/go

export GOROOT="$work/go/usr/lib/go-1.19" GOPATH="$work/path" GOCACHE="$work/objects"
export GO111MODULE=off CGO_ENABLED=0 GOFLAGS='' GOGC=400
PATH=$GOROOT/bin:$PATH
module=k8s.io/kubernetes
mkdir -p "$GOPATH/src/$module"
cd "$work"
private_apt source --download-only kubernetes
tar -xf kubernetes_*.orig.tar.gz --strip-components 1 -C "$GOPATH/src/$module"
cd "$GOPATH/src/$module"

# Without inlining and debug data, it compiles in about half the time.
compile() {
  verb=$1
  shift
  go "$verb" -tags providerless -gcflags 'all=-l -dwarf=false' "$@"
}

# The API server needs the OpenAPI definitions, which the package leaves to be generated.
inputs=
# shellcheck disable=SC2013 # Go's folders have no spaces.
for folder in $(grep -rlE --include '*.go' '^// ?[+]k8s:openapi-gen=' cmd pkg staging | sed 's|/[^/]*$||' | sort -u); do
  case $folder in
  *code-generator* | *sample-apiserver*) ;;
  staging/src/*) inputs=$inputs,$module/vendor/${folder#staging/src/} ;;
  *) inputs=$inputs,$module/$folder ;;
  esac
done
compile run ./vendor/k8s.io/kube-openapi/cmd/openapi-gen --input-dirs "${inputs#,}" \
  --output-package $module/pkg/generated/openapi --output-file-base zz_generated.openapi \
  --go-header-file /dev/null --report-filename /dev/null

compile build -o "$target/kubernetes/usr/bin/" \
  -ldflags "-s -w -X $module/vendor/k8s.io/component-base/version.gitVersion=v1.20.2" \
  ./cmd/kube-apiserver ./cmd/kube-controller-manager ./cmd/kube-scheduler ./cmd/kubelet ./cmd/kubectl

cd "$target"
rm -rf "$work"
