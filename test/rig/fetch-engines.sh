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
  nginx libnginx-mod-stream tinyproxy-bin socat patchelf wrk libluajit-5.1-2 libluajit-5.1-common \
  squid squid-common squid-langpack libecap3 libltdl7 libnetfilter-conntrack3 libnfnetlink0 libmnl0 libxml2 libicu72 \
  nftables libnftables1 libnftnl11 libjansson4 libxtables12 libedit2 \
  openssh-server openssh-client libwrap0 libfido2-1 libcbor0.8
unpack_into old

use_suite forky
download docker.io docker-cli docker-buildx docker-compose containerd crane oras cosign kind
unpack_into new

# Podman 5 needs the C library of its own release.
rm "$work"/cache/archives/*.deb
download podman libc6 libgpgme45 libassuan9 libgpg-error0 libseccomp2 libsqlite3-0 libsubid6 \
  libaudit1 libcap-ng0 libselinux1 libsemanage2 libsepol2 libcrypt1 libacl1 libattr1 libbsd0 libmd0 libpam0g libpcre2-8-0 libbz2-1.0
unpack_into podman5
libraries=$target/podman5/usr/lib/x86_64-linux-gnu
"$target/old/usr/bin/patchelf" --set-interpreter "$libraries/ld-linux-x86-64.so.2" "$target/podman5/usr/bin/podman"
"$target/old/usr/bin/patchelf" --force-rpath --set-rpath "$libraries" "$target/podman5/usr/bin/podman"

rm -rf "$work"
