import { defineConfig } from 'vitest/config';

const TIMEOUT_MS = 120_000;

/** A suite of tests. They run the built package, loaded by Node itself, as users get it. */
function suite(name: string, include: string, exclude: string[] = []) {
  const server = { deps: { external: [/[\\/]dist[\\/]/] } };
  return { test: { name, include: [include], exclude, server, testTimeout: TIMEOUT_MS, hookTimeout: TIMEOUT_MS } };
}

export default defineConfig({
  test: {
    projects: [
      suite('offline', '__test__/**/*.test.ts', ['__test__/{real,corpus,browser,terminal,clients}/**']),
      suite('real', '__test__/real/**/*.test.ts'),
      suite('corpus', '__test__/corpus/**/*.test.ts'),
      suite('browser', '__test__/browser/**/*.test.ts'),
      suite('terminal', '__test__/terminal/**/*.test.ts'),
    ],
  },
});
