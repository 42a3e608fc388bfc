import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from 'yaml';
import { messageOf } from '../async/failure.js';
import { UsageError } from './errors.js';
import { readText } from './text-file.js';

export interface SettingsFile {
  values: Record<string, unknown>;
  /** `file:line` of a key, or of its nearest parent that the file has. */
  locate(path: string[]): string;
}

const SECTIONS = ['docker', 'store', 'cluster', 'access', 'ca', 'log'];

/** Text copied from a web page has no-break spaces, which YAML would take into the key or value beside them. */
function withPlainSpaces(text: string): string {
  const besideSyntax = /(?<=^|[:,[{]|^[ \u00a0]*-)[ \u00a0]+|[ \u00a0]+(?=$|[#\]}])/gm;
  return text.replace(besideSyntax, (spaces) => ' '.repeat(spaces.length));
}

export function readSettingsFile(file: string): SettingsFile {
  const lineCounter = new LineCounter();
  const document = parseDocument(withPlainSpaces(readText(file, 'the settings file')), {
    lineCounter,
    prettyErrors: false,
    merge: true,
  });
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
    // `ghcr.io:` or `docker:` with nothing after it means "with the defaults".
    Pair(_, pair, parents) {
      if (!isScalar(pair.key) || (pair.value && !(isScalar(pair.value) && pair.value.value === null))) return;
      const isSection = parents.length === 2 && SECTIONS.includes(String(pair.key.value));
      const isRegistry = parents.at(-1) === document.get('registries');
      if (isSection || isRegistry) pair.value = document.createNode({});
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
    return { values: (document.toJS() ?? {}) as Record<string, unknown>, locate };
  } catch (cause) {
    throw new UsageError(`${file}: ${messageOf(cause)}`, { cause });
  }
}
