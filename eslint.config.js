import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';
import { noImportCycle } from './scripts/eslint-no-import-cycle.js';

// A folder in src may import only from the folders after it. docs/development.md says what each is for.
const layers =
  `commands assembly service control checks listener tunnel registry access rollout resolve gateway laptop link cache delivery relay
  daemon kubernetes wiring nodes upstream store tls http settings status net oci os text async`.split(/\s+/);

const importsPointDown = layers.slice(1).map((layer) => {
  const above = layers.slice(0, layers.indexOf(layer));
  // `../registry/` may also be a neighbouring subfolder, so each depth in src gets a rule of its own.
  return [1, 2, 3].map((depth) => {
    const regex = `^(\\.\\./){${depth}}((${above.join('|')})/|(app|cli)\\.js)`;
    return {
      files: [`src/${layer}/${'*/'.repeat(depth - 1)}*.ts`],
      rules: {
        'no-restricted-imports': ['error', { patterns: [{ regex, message: 'Imports point down.' }] }],
      },
    };
  });
});

export default typescript.config(
  { ignores: ['dist', '.bench', '.engines', '.tap'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { local: { rules: { 'no-import-cycle': noImportCycle } } },
    rules: {
      'local/no-import-cycle': 'error',
      'no-restricted-syntax': [
        'error',
        { selector: 'MetaProperty[meta.name="import"]', message: 'Use packageFile.' },
      ],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  { files: ['src/package-files.ts'], rules: { 'no-restricted-syntax': 'off' } },
  ...importsPointDown.flat(),
);
