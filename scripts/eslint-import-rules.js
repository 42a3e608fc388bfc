// ESLint rules that make imports run one way. The usual plugin's rules ignore `import type`, but a reader can't.
import { readFileSync } from 'node:fs';
import { dirname, relative, resolve, sep } from 'node:path';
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

/** Its option lists the areas from the top, each with its folders from the top. */
export const importsPointDown = {
  meta: { type: 'problem', schema: [{ type: 'object' }] },
  create(context) {
    const [areas] = context.options;
    const placeOf = (file) => relative(resolve(context.cwd, 'src'), dirname(file)).split(sep);
    const isAbove = (order, one, other) =>
      order.includes(one) && order.includes(other) && order.indexOf(one) < order.indexOf(other);
    const [area, folder] = placeOf(context.filename);
    const folders = areas[area] ?? [];
    function check(node) {
      const [toArea, toFolder] = placeOf(targetOf(context.filename, node.source.value));
      if (toArea === area ? isAbove(folders, toFolder, folder) : isAbove(Object.keys(areas), toArea, area))
        context.report({ node, message: 'Imports point down, in the order that eslint.config.js lists.' });
    }
    return {
      Program(node) {
        if ((area && !areas[area]) || (folder && folders.length > 0 && !folders.includes(folder)))
          context.report({ node, message: 'Give this folder its place in the list in eslint.config.js.' });
      },
      ':matches(ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration)[source.value=/^\\./]':
        check,
    };
  },
};
