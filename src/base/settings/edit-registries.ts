import type { YAMLMap } from 'yaml';
import { DEFAULT_REGISTRIES } from './registries.js';
import { parseRegistryName } from './values.js';
import { formatLike, parseForEditing, yaml } from './yaml-file.js';

export interface RegistryEdit {
  add?: string[];
  remove?: string[];
}

/**
 * Adds and removes registries in a settings file's text, keeping its comments and layout. `ports` are the ports that
 * the proxy listens on.
 */
export function editRegistries(
  text: string,
  { add = [], remove = [] }: RegistryEdit,
  ports: number[],
): string {
  const { isMap, isScalar } = yaml();
  const document = parseForEditing(text);
  if (!isMap(document.get('registries'))) {
    // A `registries` key replaces the default list, so the defaults are written out when the key is first added.
    const defaults = [
      ...DEFAULT_REGISTRIES.map((name) => [name, {}]),
      ...ports.map((port) => [`localhost:${port}`, { upstream: 'none' }]),
    ];
    document.set('registries', document.createNode(Object.fromEntries(defaults)));
  }
  const registries = document.get('registries') as YAMLMap;
  const nameOf = ({ key }: { key: unknown }): string | undefined =>
    parseRegistryName(String(isScalar(key) ? key.value : key));
  if (registries.items.length === 0 && !(document.contents as YAMLMap).flow) registries.flow = false;
  registries.items = registries.items.filter((pair) => !remove.includes(nameOf(pair) ?? ''));
  for (const name of add)
    if (!registries.items.some((pair) => nameOf(pair) === name))
      registries.add(document.createPair(name, {}));
  return formatLike(text, document);
}
