#!/bin/sh
# Unpacks real Docker engines, registries and proxies from Debian's packages into a folder.
set -eu
target=$1
# shellcheck source=test/rig/private-apt.sh
. "$(dirname "$0")/private-apt.sh"

use_suite bookworm
download docker.io containerd runc tini docker-registry busybox-static \
  skopeo podman conmon golang-github-containers-common golang-github-containers-image \
  libgpgme11 libassuan0 libgpg-error0 libsubid4 libdevmapper1.02.1 libseccomp2 \
  nginx libnginx-mod-stream tinyproxy-bin socat wrk libluajit-5.1-2 libluajit-5.1-common \
  squid squid-common squid-langpack libecap3 libltdl7 libnetfilter-conntrack3 libnfnetlink0 libmnl0 libxml2 libicu72 \
  nftables libnftables1 libnftnl11 libjansson4 libxtables12 libedit2 \
  openssh-server openssh-client libwrap0 libfido2-1 libcbor0.8
unpack_into old

use_suite forky
download docker.io docker-cli docker-buildx docker-compose containerd crane oras cosign kind
unpack_into new

rm -rf "$work"
