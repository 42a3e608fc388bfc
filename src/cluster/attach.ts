import type { ClusterNode } from './node.js';
import { HOST_ALIASES, reaches, readWiring } from './wiring.js';

const MARK = '# Written by autoregistry attach. Undo with: autoregistry detach';
const CONFIG_PATH = '/etc/containerd/certs.d';

/** Folders that attach made carry a marker, so that detach removes those and no others. */
const COMMON = `
set -e
mark='${MARK}'
ours() { [ -f "$1" ] && [ "$(head -n 1 "$1")" = "$mark" ]; }
make_folder() { [ -d "$1" ] || { mkdir -p "$1" && : >"$1/.made-by-autoregistry"; }; }
restart_containerd() {
  systemctl restart containerd
  for _ in 1 2 3 4 5 6 7 8 9 10; do ctr version >/dev/null 2>&1 && return; sleep 1; done
  return 1
}
`;

const WRITE_HOSTS = `${COMMON}
path=$1 server=$2
shift 2
make_folder "$path"
for name; do
  file=$path/$name/hosts.toml
  make_folder "$path/$name"
  if [ -f "$file" ] && ! ours "$file"; then cp -p "$file" "$file.before-autoregistry"; fi
  printf '%s\\nserver = "%s"\\ncapabilities = ["pull", "resolve"]\\n\\n[host]\\n' "$mark" "$server" >"$file.new"
  if [ -f "$file.before-autoregistry" ]; then
    printf '\\n# Set aside in hosts.toml.before-autoregistry, since other hosts could answer with an old image:\\n' >>"$file.new"
    tr -cd '\\n\\t -~' <"$file.before-autoregistry" | sed 's/^/# /' >>"$file.new"
    echo "$name"
  fi
  mv "$file.new" "$file"
done
`;

const ENABLE_CONFIG_PATH = `${COMMON}
config=/etc/containerd/config.toml
if grep -qE '^[^#]*registry[.](mirrors|configs.*tls)|^[^#]*[.]registry[]]' "$config"; then
  echo "its containerd has registry settings that exclude config_path" >&2
  exit 1
fi
plugin=io.containerd.grpc.v1.cri
if grep -qE '^version *= *[3-9]' "$config"; then plugin=io.containerd.cri.v1.images; fi
cp -p "$config" "$config.before-autoregistry"
printf '\\n%s\\n[plugins."%s".registry]\\n  config_path = "%s"\\n' "$mark" "$plugin" "$1" >>"$config"
restart_containerd || { mv "$config.before-autoregistry" "$config"; restart_containerd; echo "containerd did not start with config_path" >&2; exit 1; }
`;

const RESTORE = `${COMMON}
remove_if_made() {
  [ -f "$1/.made-by-autoregistry" ] || return 0
  rm "$1/.made-by-autoregistry"
  rmdir "$1" 2>/dev/null || true
}
for file in "$1"/*/hosts.toml; do
  ours "$file" || continue
  if [ -f "$file.before-autoregistry" ]; then mv "$file.before-autoregistry" "$file"; else rm "$file"; fi
  remove_if_made "\${file%/*}"
  echo restored
done
remove_if_made "$1"
config=/etc/containerd/config.toml
if [ -f "$config.before-autoregistry" ]; then
  mv "$config.before-autoregistry" "$config"
  restart_containerd
fi
`;

export interface Attachment {
  node: string;
  server: string;
  restarted: boolean;
  /** Registries whose own hosts.toml waits for detach. */
  setAside: string[];
}

/** The gateway comes first: k3d's alias for it is lost when Docker restarts a node. */
async function findServer(node: ClusterNode, port: number): Promise<string> {
  let refused = false;
  for (const host of [...node.gateways, ...HOST_ALIASES]) {
    const answer = await reaches(node, `http://${host}:${port}`);
    if (answer === 'yes') return `http://${host}:${port}`;
    refused ||= answer === 'refused';
  }
  throw new Error(
    refused
      ? `the proxy does not admit ${node.name}; add ${node.addresses[0]} to access.clients`
      : `${node.name} cannot reach the proxy on port ${port}; it must listen on all interfaces, and no firewall may block it`,
  );
}

/** Makes the proxy each registry's server, not a mirror of it: containerd would fall back from a mirror. */
export async function attach(node: ClusterNode, port: number, registries: string[]): Promise<Attachment> {
  const server = await findServer(node, port);
  const { configPath, mirrors } = await readWiring(node);
  if (!configPath && node.flavour === 'k3d') {
    throw new Error(
      `${node.name} runs a k3s older than 1.26.13, 1.27.10, 1.28.6 or 1.29.1; use: autoregistry k3d create`,
    );
  }
  if (!configPath) await node.run(ENABLE_CONFIG_PATH, CONFIG_PATH);
  const folders = registries.map((registry) => registry.replace(/:(\d+)$/, '_$1_'));
  const replaced = (await node.run(WRITE_HOSTS, configPath ?? CONFIG_PATH, server, ...folders)).split('\n');
  const hadOwn = (registry: string, index: number): boolean =>
    replaced.includes(folders[index]!) ||
    (mirrors.get(registry)?.some((url) => url.origin !== server) ?? false);
  return { node: node.name, server, restarted: !configPath, setAside: registries.filter(hadOwn) };
}

/** Says whether the node was attached. */
export async function detach(node: ClusterNode): Promise<boolean> {
  const { configPath } = await readWiring(node);
  return configPath !== undefined && (await node.run(RESTORE, configPath)).includes('restored');
}
