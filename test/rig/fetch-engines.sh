#!/bin/sh
# Unpacks real Docker engines, registries and proxies from Debian's packages into a folder.
# Nothing is installed: apt runs with lists, cache and sources of its own.
set -eu

target=$1
work=$target/apt
mirror=$(
  cat /etc/apt/sources.list /etc/apt/sources.list.d/* 2>/dev/null |
    grep -v '^ *#' | grep -oE '(https?|mirror\+file):/[^ ]*/debian(/|\.list)?( |$)' | head -n 1 | tr -d ' '
)
[ -n "$mirror" ] || { echo "no Debian mirror in /etc/apt" >&2; exit 1; }

private_apt() {
  apt-get -qq -o APT::Sandbox::User=root -o Debug::NoLocking=1 \
    -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=- \
    -o Dir::State::Lists="$work/lists" -o Dir::Cache="$work/cache" \
    -o Dir::State::status="$work/status" "$@"
}

use_suite() {
  rm -rf "$work"
  mkdir -p "$work/lists/partial" "$work/cache/archives/partial"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" >"$work/sources.list"
  : >"$work/status"
  private_apt update
}

unpack_into() {
  rm -rf "${target:?}/$1"
  for package in "$work"/cache/archives/*.deb; do dpkg -x "$package" "$target/$1"; done
}

download() {
  (cd "$work/cache/archives" && private_apt download "$@")
}

use_suite bookworm
download docker.io containerd runc tini docker-registry busybox-static \
  skopeo podman conmon golang-github-containers-common golang-github-containers-image \
  libgpgme11 libassuan0 libgpg-error0 libsubid4 libdevmapper1.02.1 libseccomp2 \
  nginx libnginx-mod-stream tinyproxy-bin wrk libluajit-5.1-2 libluajit-5.1-common \
  squid squid-common squid-langpack libecap3 libltdl7 libnetfilter-conntrack3 libnfnetlink0 libmnl0 libxml2 libicu72 \
  nftables libnftables1 libnftnl11 libjansson4 libxtables12 libedit2 \
  openssh-server openssh-client libwrap0 libfido2-1 libcbor0.8
unpack_into old

use_suite forky
download docker.io docker-cli docker-buildx docker-compose containerd crane
unpack_into new

rm -rf "$work"
