#!/bin/sh
# Runs as process 1 of new namespaces: isolate.sh SCRATCH COMMAND...
# The command reaches nothing but its own servers, and what it writes to the system is thrown away.
set -eu
scratch=$1
shift

ip link set lo up
mount -t tmpfs tmpfs /run
for folder in /etc /opt /var/lib /var/log /usr/local; do
  mkdir -p "/run/overlay$folder/upper" "/run/overlay$folder/work"
  mount -t overlay overlay -o "lowerdir=$folder,upperdir=/run/overlay$folder/upper,workdir=/run/overlay$folder/work" "$folder"
done
# Podman asks dpkg about its own programs whenever it is asked for its info, which is slow with a full database.
mount -t tmpfs tmpfs /var/lib/dpkg
rm -f /etc/hosts /etc/resolv.conf
echo '127.0.0.1 localhost' >/etc/hosts
echo 'nameserver 127.0.0.1' >/etc/resolv.conf

# The engines and the service write and delete files by the ten thousand.
[ -z "$RIG_IN_MEMORY" ] || mount -t tmpfs tmpfs "$scratch"
mkdir "$scratch/home"
export HOME="$scratch/home" TMPDIR="$scratch" DOCKER_CONFIG="$scratch/home/.docker" DOCKER_HOST=unix:///run/no-daemon.sock
# Not exec: process 1 has to reap the orphans of killed daemons.
"$@"
