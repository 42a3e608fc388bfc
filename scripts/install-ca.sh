#!/bin/sh
# Makes a node trust autoregistry's CA: the system, and containerd without a restart.
# Needs nothing beyond BusyBox.
set -eu
export LC_ALL=C

NAME=autoregistry-ca.crt
root=
fingerprint=
source=
uninstall=no
changed=no

usage() {
  cat <<END
Usage: install-ca.sh [--root DIR] [--sha256 FINGERPRINT] [--uninstall] [FILE | URL | -]

  FILE | URL | -   where the CA comes from (default: certs/ca.crt)
  --sha256 FP      refuse a CA with another fingerprint; see: autoregistry ca print --json
  --root DIR       work on the file system under DIR
  --uninstall      undo it all
END
}

fail() {
  printf 'install-ca.sh: %s\n' "$1" >&2
  exit "${2:-1}"
}

while [ $# -gt 0 ]; do
  case $1 in
    --root | --sha256)
      if [ $# -lt 2 ] || [ -z "$2" ]; then fail "$1 needs a value" 2; fi
      if [ "$1" = --root ]; then root=${2%/}; else fingerprint=$2; fi
      shift
      ;;
    --root=?*) root=${1#*=} root=${root%/} ;;
    --sha256=?*) fingerprint=${1#*=} ;;
    --uninstall) uninstall=yes ;;
    -h | --help) usage && exit ;;
    -?*) fail "unknown option $1; see --help" 2 ;;
    *) if [ -z "$source" ]; then source=$1; else fail "give one CA only" 2; fi ;;
  esac
  shift
done
[ -d "$root/" ] || fail "--root $root is not a folder" 2
[ -w "$root/" ] || fail "cannot write to $root/; run this as root"

created=$root/.autoregistry-ca.folders
bundle=$root/etc/ssl/certs/ca-certificates.crt
debian_anchors=$root/usr/local/share/ca-certificates
redhat_anchors=$root/etc/pki/ca-trust/source/anchors

has() { command -v "$1" >/dev/null 2>&1; }

# The proxy is asked directly, whatever proxy the node is set to use.
download() (
  unset http_proxy https_proxy HTTP_PROXY HTTPS_PROXY
  # Some builds of BusyBox crash on wget's own -T.
  if has curl; then
    curl -fsS --max-time 30 "$1"
  elif has timeout; then
    timeout 30 wget -q -O - "$1"
  else
    wget -q -O - "$1"
  fi
)

read_source() {
  case $source in
    -) cat ;;
    http://* | https://*) download "$source" ;;
    *) cat -- "$source" ;;
  esac
}

# Dropping all but printable ASCII also deals with a BOM, CRLF and UTF-16.
read_ca() {
  if [ -z "$source" ]; then
    source=$(dirname -- "$0")/../certs/ca.crt
    [ -f "$source" ] || source=certs/ca.crt
  fi
  text=$({ read_source || echo unreadable-source; } | tr -cd '\n -~')
  case $text in *unreadable-source) fail "cannot read $source; give the CA as a file, a URL or -" ;; esac
  ca=$(printf '%s\n' "$text" | awk '/-----BEGIN CERTIFICATE-----/ { on = 1 } on { $1 = $1; print } on && /-----END CERTIFICATE-----/ { exit }')
  # A DER certificate starts with 48 130 and then its own length.
  # shellcheck disable=SC2046
  set -- $(der | od -An -tu1 -N4) 0 0 0 0
  if [ "$1 $2" != "48 130" ] || [ $(($3 * 256 + $4 + 4)) -ne $(($(der | wc -c))) ]; then
    fail "$source holds no whole PEM certificate"
  fi
  actual=$(der | sha256sum | cut -c1-64)
  wanted=$(printf '%s' "${fingerprint##*=}" | tr '[:upper:]' '[:lower:]' | sed 's/^sha256://' | tr -d ': ')
  if [ -n "$fingerprint" ] && [ "$wanted" != "$actual" ]; then
    fail "the CA has fingerprint $actual, not $wanted; nothing was installed"
  fi
}

der() { printf '%s\n' "$ca" | grep -v -e ----- | base64 -d 2>/dev/null; }

make_folder() {
  [ ! -d "$1" ] || return 0
  make_folder "$(dirname -- "$1")"
  mkdir -m 755 -- "$1"
  printf '%s\n' "${1#"$root"}" >>"$created"
}

# write FILE TEXT. The x keeps final newlines through command substitution.
write() {
  if [ -f "$1" ] && [ "$(cat -- "$1" && echo x)" = "${2}x" ]; then return 0; fi
  make_folder "$(dirname -- "$1")"
  if [ -f "$1" ]; then cp -p -- "$1" "$1.new$$"; fi
  (umask 022 && printf '%s' "$2" >"$1.new$$")
  # A file that is mounted or linked can't be replaced, only rewritten.
  if [ -L "$1" ] || ! mv -f -- "$1.new$$" "$1" 2>/dev/null; then
    rm -f -- "$1.new$$"
    printf '%s' "$2" >"$1" || fail "cannot write $1"
  fi
  printf 'wrote %s\n' "$1"
  changed=yes
}

remove() {
  [ -e "$1" ] || [ -L "$1" ] || return 0
  rm -f -- "$1"
  printf 'removed %s\n' "$1"
  changed=yes
}

place() {
  if [ $uninstall = yes ]; then remove "$1/$NAME"; else write "$1/$NAME" "$ca
"; fi
}

# edit FILE FILTER. Leaves a file without a final newline as it is, so that undoing is exact.
edit() {
  edited=$("$2" <"$1" && echo x)
  edited=${edited%x}
  [ -z "$(tail -c 1 -- "$1")" ] || edited=${edited%?}
  write "$1" "$edited"
}

bundle_filter() {
  [ $uninstall = yes ] || printf '# autoregistry begin\n%s\n# autoregistry end\n' "$ca"
  awk '/^# autoregistry begin$/ { ours = 1 } !ours; /^# autoregistry end$/ { ours = 0 }'
}

# Our lines end in a marker, and a line that we replace stays as a comment.
# With a hosts.toml, containerd ignores loose files, and each of its hosts needs a ca of its own.
hosts_filter() {
  awk -v name="\"$NAME\"" -v uninstall=$uninstall '
    NR == 1 && sub(/^\357\273\277/, "") { printf "\357\273\277" }
    / # added by autoregistry\r?$/ { next }
    { sub(/^# replaced by autoregistry: /, ""); line[++count] = $0 }
    function add(text) { sub(/\r$/, "", text); print text " # added by autoregistry" }
    END {
      table = 0
      for (i = 1; i <= count; i++) {
        if (line[i] ~ /^[ \t]*\[[ \t]*host[ \t]*[].]/) table = i
        if (line[i] ~ /^[ \t]*"?ca"?[ \t]*=/ && (!table || line[table] !~ /\.header[ \t]*\]/)) { has_ca[table] = 1; is_ca[i] = 1 }
      }
      if (uninstall == "no" && !has_ca[0]) add("ca = " name)
      for (i = 1; i <= count; i++) {
        text = line[i]
        if (uninstall == "no" && is_ca[i] && index(text, name) == 0) {
          print "# replaced by autoregistry: " text
          if (!sub(/=[ \t]*\[/, "= [" name ", ", text)) {
            match(text, /=[ \t]*("[^"]*"|\047[^\047]*\047)/)
            text = substr(text, 1, RSTART) " [" name "," substr(text, RSTART + 1, RLENGTH - 1) "]"
          }
          add(text)
        } else print text
        if (uninstall == "no" && !has_ca[i] && text ~ /^[ \t]*\[[ \t]*host\.["\047][^"\047]*["\047][ \t]*\]/) add("  ca = " name)
      }
    }'
}

update_system() {
  before=$changed
  changed=no
  tool=
  if [ -d "$redhat_anchors" ]; then
    place "$redhat_anchors"
    tool=update-ca-trust
  elif [ -d "$debian_anchors" ] || [ -e "$root/usr/sbin/update-ca-certificates" ]; then
    place "$debian_anchors"
    tool=update-ca-certificates
  fi
  if [ -z "$root" ] && [ -n "$tool" ] && PATH=$PATH:/usr/sbin has $tool; then
    if [ $changed = yes ]; then
      # Debian's tool neither notices a changed file nor removes the links to a deleted one.
      remove "/etc/ssl/certs/${NAME%.crt}.pem"
      if [ $tool = update-ca-certificates ]; then set -- -f; fi
      PATH=$PATH:/usr/sbin $tool "$@" >/dev/null || fail "$tool failed"
    fi
  elif [ "$tool" = update-ca-trust ]; then
    [ $changed = no ] || printf 'run update-ca-trust on that system to finish\n'
  else
    # No tool, as on k3s. Go reads every file in this folder; other programs read the bundle.
    place "$root/etc/ssl/certs"
    if [ -f "$bundle" ] && [ -w "$bundle" ]; then edit "$bundle" bundle_filter; fi
  fi
  [ $before = no ] || changed=yes
}

registry_config_paths() {
  awk '/^[ \t]*\[/ { inside = /[.]registry[ \t]*\]/ }
    inside && /^[ \t]*config_path[ \t]*=/ { split($0, part, /["\047]/); gsub(/:/, "\n", part[2]); if (part[2] != "") print part[2] }'
}

config_paths() {
  found=$(
    for config in "$root"/var/lib/rancher/*/agent/etc/containerd/config.toml "$root/etc/containerd/config.toml"; do
      if [ -f "$config" ]; then registry_config_paths <"$config"; fi
    done
  )
  # From 2.2, containerd has a default.
  if [ -z "$found" ] && [ -z "$root" ] && has containerd; then
    found=$(containerd config dump 2>/dev/null | registry_config_paths)
  fi
  printf '%s' "$found"
}

update_containerd() {
  # A host with a folder of its own does not see _default.
  [ $uninstall = yes ] || make_folder "$1/_default"
  for folder in "$1"/*; do
    [ -d "$folder" ] || continue
    place "$folder"
    if [ -f "$folder/hosts.toml" ]; then edit "$folder/hosts.toml" hosts_filter; fi
  done
}

[ $uninstall = yes ] || read_ca
update_system
paths=$(config_paths)
usual='/var/lib/rancher/k3s/agent/etc/containerd/certs.d
/etc/containerd/certs.d'
while IFS= read -r path; do
  [ -z "$path" ] || update_containerd "$root$path"
done <<END
$paths
$(printf '%s\n' "$usual" | while read -r path; do [ ! -d "$root$path" ] || echo "$path"; done)
END

if [ $uninstall = yes ] && [ -f "$created" ]; then
  sort -r "$created" | while IFS= read -r folder; do rmdir -- "$root$folder" 2>/dev/null || true; done
  rm -f -- "$created"
fi

if [ $changed = no ]; then
  echo "nothing to change"
elif [ $uninstall = yes ]; then
  echo "the CA is removed; a program that has loaded it trusts it until it restarts"
elif [ -n "$paths" ]; then
  echo "installed the CA $actual; containerd uses it from the next pull"
else
  echo "installed the CA $actual"
  echo "containerd has no config_path, so a running one needs a restart:"
  echo "  systemctl restart containerd, or: k3d cluster stop NAME && k3d cluster start NAME"
fi
