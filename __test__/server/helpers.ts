import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import OpenAI from 'openai';
import { loadModel } from 'tokenloom';
import { serve } from 'tokenloom/server';
import { afterAll, expect, vi } from 'vitest';
import { writeTinyModel } from '../../scripts/tiny-model.mjs';

export const HI = [{ role: 'user', content: 'Hi' }];
/** A context in which a tiny model is busy for far longer than any test waits. */
export const LONG_CONTEXT = 200_000;
/** A completion that goes on until it is cancelled, given {@link LONG_CONTEXT}. */
export const ENDLESS = { prompt: 'x', max_tokens: LONG_CONTEXT - 10, ignore_eos: true };
/** A prompt that holds its place until it is cancelled. A fast stream would give it up whenever its reader lags. */
export const BLOCKER = { prompt: 'b'.repeat(LONG_CONTEXT - 10) };

export const WEATHER = {
  name: 'weather',
  description: 'The weather in a city',
  parameters: { type: 'object', properties: { city: { type: 'string' } }, required: ['city'] },
};
/** A script in which a tiny model thinks, speaks and makes two calls. */
export const THINKS_AND_CALLS = [
  ...[
    '<think>',
    'Two ',
    'cities.',
    '</think>',
    'Let me ',
    'look.',
    '<tool_',
    'call>\n{"name": "weather", "arguments": {"ci',
  ],
  'ty": "Oslo"}}\n</tool_call>',
  '\n<tool_call>\n{"name": "weather", "arguments":',
  ' {"city": "Lima"}}\n</tool_call>',
];

const cleanups = [];
afterAll(async () => {
  for (const cleanup of cleanups.reverse()) await cleanup();
});

export function tinyFolder(options = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'tokenloom-server-'));
  cleanups.push(() => rmSync(folder, { recursive: true }));
  return writeTinyModel(join(folder, 'tiny'), options);
}

export async function tinyModel({ says, contextLength, ...load } = {}) {
  const model = await loadModel(await tinyFolder({ says, contextLength }), { threads: 1, ...load });
  cleanups.push(() => model.dispose());
  return model;
}

/** Calls on a server at `url`. A body that is not text or bytes is sent as JSON. */
export function clientOf(url) {
  const post = (path, body, init = {}) => {
    const raw = typeof body === 'string' || body instanceof Uint8Array;
    return fetch(url + path, { method: 'POST', body: raw ? body : JSON.stringify(body), ...init });
  };
  return {
    url,
    post,
    json: async (path, body, init) => (await post(path, body, init)).json(),
    openai: new OpenAI({ baseURL: `${url}/v1`, apiKey: 'unused', maxRetries: 0 }),
    async metrics() {
      const lines = (await (await fetch(`${url}/metrics`)).text()).matchAll(/^([^#\s]\S*) (\S+)$/gm);
      return Object.fromEntries([...lines].map(([, name, value]) => [name, Number(value)]));
    },
  };
}

/** A server on a free port, with the records that it logs. */
export async function start(model, options = {}) {
  const logs = [];
  const record = (level) => (fields, message) => logs.push({ level, message, ...fields });
  const logger = { debug: record('debug'), info: record('info'), warn: record('warn'), error: record('error') };
  const server = await serve(model, { port: 0, drainTimeoutMs: 0, logger, ...options });
  cleanups.push(() => server.close());
  return { model, logs, close: server.close, ...clientOf(server.url) };
}

/** The events of a whole stream. `[DONE]` stays a string. */
export async function eventsOf(response) {
  const lines = [...(await response.text()).matchAll(/^data: ([^\n]*)\n\n/gm)];
  return lines.map(([, data]) => (data === '[DONE]' ? data : JSON.parse(data)));
}

/** The events of a whole stream in which each is named after its type. */
export async function namedEventsOf(response) {
  const frames = (await response.text()).split('\n\n').slice(0, -1);
  return frames.map((frame) => {
    const [, name, data] = /^event: (.*)\ndata: (.*)$/.exec(frame);
    const event = JSON.parse(data);
    expect(event.type).toBe(name);
    return event;
  });
}

/** What a server's model is sent for a request that succeeds: the config, and a conversation's prompt as text. */
export async function sentFor({ model, post }, path, body) {
  const submit = vi.spyOn(model, 'submit');
  try {
    const response = await post(path, body);
    const answer = await response.text();
    expect(response.status, answer).toBe(200);
    const [input, config] = submit.mock.lastCall;
    return { config, prompt: input.encode ? model.tokenizer.decode(await input.encode()) : input };
  } finally {
    submit.mockRestore();
  }
}

export const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 10 });
