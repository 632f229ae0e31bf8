import { join } from 'node:path';
import { Command } from 'commander';
import { expect, test } from 'vitest';
import { addGenerationFlags, addLoadFlags, generationConfigOf, loadOptionsOf } from '../../dist/src/cli/flags.js';
import { checkEncoding, readPrompt } from '../../dist/src/cli/input.js';
import { formatBytes, printable } from '../../dist/src/cli/terminal.js';
import { checkGenerationConfig } from '../../dist/src/generation/options.js';
import { checkLoadOptions } from '../../dist/src/load/options.js';
import { failure, folderWith } from '../text/helpers.js';

const PROMPT = 'Café\n“5 €” 🦙';
const saved = (content) => join(folderWith({ 'prompt.txt': content }), 'prompt.txt');
const utf16 = (text) => Buffer.from(text, 'utf16le');

test.each([
  ['UTF-8', `${PROMPT}\n`],
  ['UTF-8 with a byte-order mark and CRLF', `\ufeff${PROMPT}\n`.replaceAll('\n', '\r\n')],
  ['CR', PROMPT.replace('\n', '\r')],
  ['UTF-16LE', utf16(`\ufeff${PROMPT}\r\n`)],
  ['UTF-16BE', utf16(`\ufeff${PROMPT}`).swap16()],
  ['UTF-16LE without a mark', utf16(PROMPT)],
  ['UTF-16BE without a mark', utf16(PROMPT).swap16()],
])('a prompt saved as %s is read', async (_, content) => {
  expect(await readPrompt(saved(content))).toBe(PROMPT);
});

test('characters and line ends may be cut between two reads', async () => {
  const text = '🦙\r\né'.repeat(70_001).replace(/é/g, 'éa');
  expect((await readPrompt(saved(text))) === text.replaceAll('\r', '')).toBe(true);
});

test('a legacy code page is read when it is named, and never guessed', async () => {
  const path = saved(Buffer.from('Hi\r\nCaf\xe9 \x935 \x80\x94', 'latin1'));
  await expect(readPrompt(path)).rejects.toEqual(failure('CORRUPT_FILE', /line 2 .*--encoding/));
  expect(await readPrompt(path, checkEncoding('cp1252'))).toBe('Hi\nCafé “5 €”');
  expect(await readPrompt(saved(Buffer.from('93fa967b', 'hex')), checkEncoding('cp932'))).toBe('日本');
  expect(() => checkEncoding('ebcdic')).toThrow(failure('INVALID_ARGUMENT', /ebcdic/));
});

test('what is no prompt is refused', async () => {
  await expect(readPrompt(saved('A stray zero\0 in UTF-8 text'))).rejects.toEqual(failure('CORRUPT_FILE', /zero byte/));
  await expect(readPrompt(saved(Buffer.alloc(8)))).rejects.toEqual(failure('CORRUPT_FILE', /binary/));
  await expect(readPrompt(saved('a'.repeat(9e6)))).rejects.toEqual(failure('CONTEXT_OVERFLOW', /more than/));
  await expect(readPrompt(folderWith())).rejects.toEqual(failure('NOT_FOUND', /cannot read/));
});

function parsed(args) {
  const command = addLoadFlags(addGenerationFlags(new Command())).exitOverride().parse(args, { from: 'user' });
  return { ...loadOptionsOf(command), ...generationConfigOf(command) };
}

test('every option is a flag in kebab case', () => {
  const options = {
    ...{ quantize: 'int4', contextLength: 64, kvType: 'int8', cacheBytes: 1e9, maxSequences: 2, maxQueue: 3 },
    ...{ attention: { window: 8, sinks: 2 }, threads: 1, revision: 'v2', maxNewTokens: 5, temperature: 0.7, topK: 4 },
    ...{ topP: 0.9, minP: 0.1, repetitionPenalty: 1.1, presencePenalty: -0.5, frequencyPenalty: 0.5, seed: 7 },
    ...{ logitBias: { 5: -2 }, logprobs: 2, jsonSchema: { type: 'object' }, regex: 'a+', toolChoice: 'required' },
    ...{ tools: [{ type: 'function', function: { name: 'f' } }], templateArgs: { enable_thinking: false } },
    ...{ reasoningEffort: 'low', maxReasoningTokens: 9, minNewTokens: 2, noRepeatNgramSize: 3, stopTokens: [4, 5] },
  };
  const args = Object.entries(options).flatMap(([name, value]) => [
    `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`,
    typeof value === 'object' ? JSON.stringify(value) : String(value),
  ]);
  const switches = [
    '--no-prefix-cache',
    '--do-sample',
    '--ignore-eos',
    '--no-speculate',
    '--continue-final-message',
    '--no-parallel-tool-calls',
  ];
  const switched = {
    prefixCache: false,
    doSample: true,
    ignoreEos: true,
    speculate: false,
    continueFinalMessage: true,
    parallelToolCalls: false,
  };
  expect(parsed([...args, ...switches])).toEqual({ ...options, ...switched });
  expect(parsed([])).toEqual({});
});

test('no option of the library lacks a flag', () => {
  const flags = addLoadFlags(addGenerationFlags(new Command())).options.map((flag) => flag.attributeName());
  const withoutFlag = [checkLoadOptions, checkGenerationConfig].flatMap((check) => {
    try {
      return check({ unknown: 1 });
    } catch ({ message }) {
      return message
        .split('the options are ')[1]
        .split(', ')
        .filter((option) => !flags.includes(option));
    }
  });
  // An adapter is loaded first, so the commands that take one have a flag of their own.
  expect(withoutFlag).toEqual(['onProgress', 'signal', 'adapter', 'signal']);
});

test('some flags have a spelling of their own', () => {
  const args = '--cache-bytes 2GiB --stop a\\n --stop b --logit-bias 1=-inf --logit-bias 2=3 --tool-choice f'.split(
    ' ',
  );
  expect(parsed([...args, '--json-schema', saved(utf16('\ufeff{"enum":["é",1234567890123456789]}'))])).toEqual({
    cacheBytes: 2 ** 31,
    stop: ['a\n', 'b'],
    logitBias: { 1: -Infinity, 2: 3 },
    toolChoice: { type: 'function', function: { name: 'f' } },
    jsonSchema: { enum: ['é', 1234567890123456789n] },
  });
});

test('the flags of a draft make one option, and a template may come from a file', () => {
  expect(parsed(['--draft-quantize', 'int4', '--draft', 'a/b'])).toEqual({
    draft: { source: 'a/b', quantize: 'int4' },
  });
  expect(parsed(['--draft-quantize', 'int8'])).toEqual({ draft: { quantize: 'int8' } });
  for (const given of ['{{ é }}', saved('\ufeff{{ é }}')]) {
    expect(parsed(['--chat-template', given])).toEqual({ chatTemplate: '{{ é }}' });
  }
});

test('sizes and untrusted text are fit for a terminal', () => {
  expect([0, 999, 1000, 999_600, 548e6, 13.48e9].map(formatBytes).join()).toBe(
    '0 B,999 B,1.00 kB,1.00 MB,548 MB,13.5 GB',
  );
  expect(printable('a\x1b]0;title\x07\r\x9b\tb\n')).toBe('a]0;title\tb\n');
});
