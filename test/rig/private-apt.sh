# shellcheck shell=sh
# Sourced with $target set. Nothing is installed: apt runs with lists, cache and sources of its own.
work=${target:?}/apt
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
