import type { Document, LineCounter, YAMLMap } from 'yaml';
import { lazy } from '../async/lazy.js';
import { messageOf, UsageError } from '../errors.js';
import { readText } from '../text/text-file.js';

export interface SettingsFile {
  values: Record<string, unknown>;
  /** `file:line` of a key, or of its nearest parent that the file has. */
  locate(path: string[]): string;
}

export const yaml = lazy<typeof import('yaml')>('yaml');

/** Text copied from a web page has no-break spaces, which YAML would take into the key or value beside them. */
function withPlainSpaces(text: string): string {
  const besideSyntax = /(?<=^|[:,[{]|^[ \u00a0]*-)[ \u00a0]+|[ \u00a0]+(?=$|[#\]}])/gm;
  let plain = text.replace(besideSyntax, (spaces) => ' '.repeat(spaces.length));
  if (plain === text) return text;
  // No-break spaces inside a quoted value are put back, since the user meant them.
  yaml().visit(yaml().parseDocument(plain), {
    Scalar(_, { type, range }) {
      const [start = 0, end = 0] = range ?? [];
      if (type?.startsWith('QUOTE'))
        plain = plain.slice(0, start) + text.slice(start, end) + plain.slice(end);
    },
  });
  return plain;
}

export function parseSettingsText(text: string, lineCounter?: LineCounter): Document.Parsed {
  return yaml().parseDocument(withPlainSpaces(text), { lineCounter, prettyErrors: false, merge: true });
}

export function readSettingsFile(file: string): SettingsFile {
  const { isMap, isNode, isScalar, isSeq, visit } = yaml();
  const lineCounter = new (yaml().LineCounter)();
  const document = parseSettingsText(readText(file, 'the settings file'), lineCounter);
  const at = (offset: number): string => `${file}:${lineCounter.linePos(offset).line}`;
  const [error] = document.errors;
  if (error) throw new UsageError(`${at(error.pos[0])}: ${error.message}`);
  if (document.contents && !isMap(document.contents) && String(document.contents) !== 'null') {
    throw new UsageError(`${file}:1: expected keys and values, like listen: [":3128"]`);
  }

  visit(document, {
    Alias(_, alias) {
      if (alias.resolve(document)) return;
      throw new UsageError(`${at(alias.range?.[0] ?? 0)}: put quotes around a value that starts with *`);
    },
    // A key with nothing after it means "with the defaults".
    Pair(_, pair, parents) {
      if (!isScalar(pair.key) || (pair.value && !(isScalar(pair.value) && pair.value.value === null))) return;
      if (parents.at(-1) === document.get('registries')) pair.value = document.createNode({});
      // A user who is listed with no repositories gets none. Treating the key as absent would allow that user all of
      // them.
      else if (parents.at(-1) === document.getIn(['access', 'repositories']))
        pair.value = document.createNode([]);
    },
  });

  const locate = (path: string[]): string => {
    let node: unknown = document.contents;
    let offset = 0;
    for (const step of path) {
      const pair = isMap(node) ? node.items.find(({ key }) => String(key) === step) : undefined;
      node = isSeq(node) ? node.items[Number(step)] : pair?.value;
      const marker = pair?.key ?? node;
      if (isNode(marker)) offset = marker.range?.[0] ?? offset;
    }
    return at(offset);
  };
  try {
    return { values: withoutEmpty(document.toJS() ?? {}) as Record<string, unknown>, locate };
  } catch (cause) {
    throw new UsageError(`${file}: ${messageOf(cause)}`, { cause });
  }
}

/**
 * Turns empty keys into undefined, which means the default. An empty `users` or `allow` stays null, which the schema
 * refuses, because their default is to let everyone in.
 */
function withoutEmpty(value: unknown, key?: string): unknown {
  if (value === null) return key === 'users' || key === 'allow' ? null : undefined;
  if (typeof value !== 'object' || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([name, inner]) => [name, withoutEmpty(inner, name)]));
}

/** Parses a settings file for a change. An empty one becomes an empty map. */
export function parseForEditing(text: string): Document.Parsed {
  const document = parseSettingsText(text);
  if (!yaml().isMap(document.contents))
    (document as { contents: unknown }).contents = document.createNode({});
  return document;
}

/** Writes a changed document in the layout of the text that it came from. */
export function formatLike(text: string, document: Document): string {
  const indent = /^( +)\S/m.exec(text)?.[1]?.length ?? 2;
  return document.toString({ lineWidth: 0, indent, flowCollectionPadding: /[[{] \S/.test(text) });
}

/** Sets or removes one top-level key, and keeps the rest of the text as it is. */
export function withSection(text: string, key: string, value?: object): string {
  const document = parseForEditing(text);
  const top = document.contents as YAMLMap;
  if (top.items.length === 0) top.flow = false;
  if (value) document.set(key, document.createNode(value));
  else document.delete(key);
  return formatLike(text, document);
}
