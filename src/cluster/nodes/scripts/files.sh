#!/bin/sh
# files.sh [write FILE TEXT | restore FILE | claim FILE | name NAME ADDRESS | cover FOLDER | uncover FOLDER]...
# The node's own file is kept as FILE.before-autoregistry, until `restore` puts it back.
# Each folder that is made here gets a marker file, so that `restore` removes only those.
set -e
ours() { [ -f "$1" ] && head -n 1 "$1" | grep -q -e '^# Written by autoregistry' -e '^{"owner":'; }
write() {
  parent=${1%/*}
  for folder in "${parent%/*}" "$parent"; do
    [ -z "$folder" ] || [ -d "$folder" ] || { mkdir -p "$folder" && : >"$folder/.made-by-autoregistry"; }
  done
  if [ -f "$1" ] && ! ours "$1"; then cp -p "$1" "$1.before-autoregistry"; fi
  (umask 077 && printf %s "$2" >"$1.new")
  # A file that is mounted by itself can't be replaced, and writing into it would change the user's own.
  mv "$1.new" "$1" || { rm -f "$1.new" "$1.before-autoregistry" && exit 1; }
}

restore() {
  ours "$1" || return 0
  if [ -f "$1.before-autoregistry" ]; then mv "$1.before-autoregistry" "$1"; else rm "$1"; fi
  parent=${1%/*}
  for folder in "$parent" "${parent%/*}"; do
    [ "$(ls -A "$folder/")" != .made-by-autoregistry ] || rm -r "$folder"
  done
}

claim() { sed -i '1i# Written by autoregistry' "$1"; }

# Sets a name in /etc/hosts, or with no address removes our line for it. Docker mounts that file, so it is changed in place.
name() {
  kept=$(awk -v name="$1" -v all="$2" '!($2 == name && (NF == 2 && all != "" || $4 == "autoregistry"))' /etc/hosts)
  if [ -n "$2" ]; then printf '%s %s # autoregistry\n%s\n' "$2" "$1" "$kept"; else printf '%s\n' "$kept"; fi >/etc/hosts
}

# A folder that is mounted from the host is the user's own, may be read-only, and may be shared by nodes.
# So a copy is mounted over it, which lasts until the node restarts.
copy=/run/autoregistry/hosts
cover() {
  if [ ! -d $copy ] && [ -d "$1" ] && grep -q -e " $1[ /]" -e " ${1%/*} " /proc/mounts; then
    mkdir -p $copy
    if ! { cp -RL "$1/." $copy && mount --bind $copy "$1"; }; then rm -r $copy && exit 1; fi
  fi
  [ ! -d $copy ] || echo covered
}

uncover() {
  [ ! -d $copy ] || { umount "$1" && rm -r "${copy%/*}"; }
}

while [ $# -gt 0 ]; do
  case $1 in
  write | name) "$1" "$2" "$3"; shift 3 ;;
  restore | claim | cover | uncover) "$1" "$2"; shift 2 ;;
  *) exit 2 ;;
  esac
done
