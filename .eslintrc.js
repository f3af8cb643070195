module.exports = {
  root: true,
  extends: '@loopback/eslint-config',
  parserOptions: {project: true, tsconfigRootDir: __dirname},
  ignorePatterns: ['dist', 'node_modules', 'scripts/*.d.ts', '!.eslintrc.js'],
  rules: {
    // `void promise` marks work that is left running on purpose.
    'no-void': 'off',
  },
  overrides: [
    {files: ['examples/*/public/*'], env: {browser: true}},
    {
      files: ['*.js', '*.mjs'],
      parserOptions: {project: null, ecmaVersion: 2023},
      extends: ['plugin:@typescript-eslint/disable-type-checked'],
    },
    {
      files: ['*.ts'],
      excludedFiles: ['**/__tests__/**'],
      rules: {'@typescript-eslint/explicit-module-boundary-types': 'error'},
    },
  ],
};
