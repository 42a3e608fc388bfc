// Loads the product with one safety check taken out. The source marks each with `@guard` and a title, above a
// variable or a `return`, so it is found whatever its names are and wherever it has moved.
import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { root } from '../../rig/engines.js';
import { folder } from '../../rig/processes.js';

function guardsIn(path) {
  const text = readFileSync(join(root, 'src', path), 'utf8');
  const guards = [];
  function visit(node) {
    const tag = node.jsDoc?.at(-1).tags?.find(({ tagName }) => tagName.text === 'guard');
    const value =
      tag &&
      (ts.isReturnStatement(node) ? node.expression : node.declarationList.declarations[0].initializer);
    if (tag)
      guards.push([
        tag.comment,
        { path, before: text.slice(0, value.getStart()), after: text.slice(value.end) },
      ]);
    ts.forEachChild(node, visit);
  }
  if (text.includes('@guard')) visit(ts.createSourceFile(path, text, ts.ScriptTarget.Latest, true));
  return guards;
}

export const guards = new Map(
  readdirSync(join(root, 'src'), { recursive: true })
    .filter((path) => path.endsWith('.ts'))
    .flatMap(guardsIn),
);

/** Gives the folder of a copy of the product, in which a guard has this constant as its value. */
export function withoutGuard(title, constant) {
  const { path, before, after } = guards.get(title);
  const copy = folder({ 'package.json': '{"type":"module"}' });
  cpSync(join(root, 'dist'), join(copy, 'dist'), {
    recursive: true,
    filter: (name) => !/[/\\]cli\.[^/\\]*$/.test(name),
  });
  symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'), 'junction');
  const compilerOptions = { target: 'ES2023', module: 'ESNext', verbatimModuleSyntax: true };
  const { outputText } = ts.transpileModule(before + constant + after, { compilerOptions });
  writeFileSync(join(copy, 'dist', path.replace(/ts$/, 'js')), outputText);
  return copy;
}
