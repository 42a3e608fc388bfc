import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

// A folder may import only from the folders after it.
const layers =
  'commands service proxy registry resolve daemon rollout upstream store tls kubernetes cluster status config oci async'.split(
    ' ',
  );

const importsPointDown = layers.slice(1).map((layer) => {
  const above = layers.slice(0, layers.indexOf(layer)).map((name) => `**/${name}/*`);
  const group = [...above, '**/app.js', '**/cli.js'];
  return {
    files: [`src/${layer}/**`],
    rules: { 'no-restricted-imports': ['error', { patterns: [{ group, message: 'Imports point down.' }] }] },
  };
});

export default typescript.config(
  { ignores: ['dist', '.engines', '.tap'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  ...importsPointDown,
);
