// An ESLint rule against circles of imports. The usual plugin's rule ignores `import type`, but a reader can't.
import { readFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import ts from 'typescript';

const targetOf = (file, specifier) => resolve(dirname(file), specifier).replace(/\.js$/, '.ts');
const known = new Map();

function importsOf(file) {
  const text = readFileSync(file, 'utf8');
  if (known.get(file)?.text !== text) {
    const specifiers = ts.preProcessFile(text).importedFiles.map(({ fileName }) => fileName);
    const files = specifiers.filter((name) => name.startsWith('.')).map((name) => targetOf(file, name));
    known.set(file, { text, files });
  }
  return known.get(file).files;
}

/** The chain of imports that leads from one file to another, if there is one. */
function chain(from, to, visited) {
  if (from === to) return [to];
  if (visited.has(from)) return undefined;
  visited.add(from);
  for (const next of importsOf(from)) {
    const rest = chain(next, to, visited);
    if (rest) return [from, ...rest];
  }
  return undefined;
}

export const noImportCycle = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const visited = new Set();
    return {
      'ImportDeclaration[source.value=/^\\./]'(node) {
        const circle = chain(targetOf(context.filename, node.source.value), context.filename, visited);
        const names = circle?.map((file) => relative(context.cwd, file)).join(' > ');
        if (circle) context.report({ node, message: `This import leads back here: ${names}` });
      },
    };
  },
};
