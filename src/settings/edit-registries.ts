import type { YAMLMap } from 'yaml';
import { DEFAULT_REGISTRIES } from './registries.js';
import { parseRegistryName } from './values.js';
import { parseSettingsText, yaml } from './yaml-file.js';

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
  const document = parseSettingsText(text);
  if (!isMap(document.contents)) (document as { contents: unknown }).contents = document.createNode({});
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
  const indent = /^( +)\S/m.exec(text)?.[1]?.length ?? 2;
  return document.toString({ lineWidth: 0, indent, flowCollectionPadding: /[[{] \S/.test(text) });
}
