#!/bin/sh
# launch.sh NODE ARG...: what the service manager runs. It starts the proxy with NODE, or with another if that is gone.
wanted=$1
shift
dist=${0%/*/*}

(umask 077 && : >>"${AUTOREGISTRY_SERVICE_LOG:?}")
exec >>"$AUTOREGISTRY_SERVICE_LOG" 2>&1
# Not the user's home folder, where an autoregistry.yaml would be taken for the settings.
cd "${AUTOREGISTRY_SERVICE_LOG%/*}" || exit

# More threads for file calls, so that a crowd of downloads does not queue for three.
export UV_THREADPOOL_SIZE="${UV_THREADPOOL_SIZE:-32}"

# The patterns find the other versions that nvm, mise, asdf, Volta, Homebrew, snap or fnm have put beside the old one.
for node in "$wanted" "$(command -v node)" \
  "${wanted%/*/bin/node}"/*/bin/node "${wanted%/*/installation/bin/node}"/*/installation/bin/node \
  /opt/homebrew/bin/node /usr/local/bin/node /usr/bin/node; do
  if "$node" -e 'process.exit(parseInt(process.versions.node) >= 20 ? 0 : 1)' 2>/dev/null; then
    [ "$node" = "$wanted" ] || printf 'Node no longer runs at %s, so this uses %s\n' "$wanted" "$node"
    exec "$node" "$dist/cli.js" "$@"
  fi
done
# `status` reads the cause from the log's last line, so it has to be one line.
path=$(printf %s "$wanted" | tr '\n' ' ')
printf 'autoregistry: Node no longer runs at %s, and no other was found; install Node 20 or later\n' "$path"
sleep 10
exit 1
