import fc from 'fast-check';
import { afterAll, describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { createChat } from '../../dist/src/conversation/index.js';
import { collect } from '../engine/helpers.js';
import { tinyModel } from '../server/helpers.js';
import { failure } from '../text/helpers.js';

const user = (content) => ({ role: 'user', content });
const assistant = (content) => ({ role: 'assistant', content });
const SYSTEM = { role: 'system', content: 'S' };
const HELLO = assistant('Hello there');
const greeter = await tinyModel({ says: ['Hello', ' there'], contextLength: 256 });
const spy = vi.spyOn(greeter, 'stream');
afterAll(() => spy.mockRestore());

describe('history', () => {
  test('each message is answered with all before it, and stored messages go on alike', async () => {
    const chat = greeter.createChat({ system: 'S' });
    await chat.send('A');
    const chunks = await collect(chat.stream('B'));
    expect(chunks.map(({ text }) => text).join('')).toBe('Hello there');
    expect(chat.messages).toEqual([SYSTEM, user('A'), HELLO, user('B'), HELLO]);

    const resumed = greeter.createChat({ messages: JSON.parse(JSON.stringify(chat.messages)), system: 'S' });
    const { usage } = await resumed.send('C');
    expect(usage.promptTokens).toBe(greeter.tokenizer.encodeChat([...chat.messages, user('C')]).length);
  });

  test("a message's config beats the chat's, unless it is unset", async () => {
    const chat = greeter.createChat({ maxNewTokens: 1, system: null });
    expect((await chat.send('A', { maxNewTokens: null })).text).toBe('Hello');
    expect((await chat.send('B', { maxNewTokens: 5 })).text).toBe('Hello there');
  });

  test('calls made at once take turns, past one that fails and one that is aborted', async () => {
    const chat = greeter.createChat();
    const stop = new AbortController();
    const calls = [chat.send('A'), chat.send('x'.repeat(300)), chat.send('X', { signal: stop.signal }), chat.send('B')];
    stop.abort(new Error('enough'));
    const reasons = (await Promise.allSettled(calls)).map(({ reason }) => reason?.code ?? reason?.message);
    expect(reasons).toEqual([undefined, 'CONTEXT_OVERFLOW', 'enough', undefined]);
    expect(chat.messages).toEqual([user('A'), HELLO, user('B'), HELLO]);
  });

  test.each([
    ['leaves', (reader) => reader.return()],
    ['aborts, and reads no more', (_, stop) => stop.abort()],
  ])('a reader who %s keeps what was read', async (_, leave) => {
    const chat = greeter.createChat();
    const stop = new AbortController();
    const reader = chat.stream('A', { signal: stop.signal, ignoreEos: true })[Symbol.asyncIterator]();
    const { text } = (await reader.next()).value;
    await leave(reader, stop);
    await chat.send('B');
    expect(chat.messages).toEqual([user('A'), assistant(text), user('B'), HELLO]);
  });

  test('it forgets whole turns from the front, and no more than it must', async () => {
    const call = { id: 'a', type: 'function', function: { name: 'f', arguments: '{}' } };
    const detour = [
      { ...assistant(''), tool_calls: [call] },
      { role: 'tool', tool_call_id: 'a', content: '1' },
    ];
    const turn = fc
      .tuple(fc.nat(60), fc.boolean())
      .map(([length, calls]) => [user('x'.repeat(length)), ...(calls ? detour : []), HELLO]);
    const property = fc.asyncProperty(fc.array(turn, { maxLength: 12 }), async (turns) => {
      const from = (first) => [SYSTEM, ...turns.slice(first).flat(), user('Z')];
      let first = 0;
      while (greeter.tokenizer.encodeChat(from(first)).length > 256 - 64) first++;
      const chat = greeter.createChat({ system: 'S', messages: turns.flat() });
      await chat.send('Z');
      expect(spy.mock.lastCall[0]).toEqual(from(first));
      expect(chat.messages).toEqual([...from(first), HELLO]);
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });

  test('in a long context it forgets in lots, so that most turns find their prompt cached', async () => {
    const chat = createChat(await tinyModel({ says: ['Hello', ' there'], contextLength: 2048 }));
    let misses = 0;
    for (let turn = 0; turn < 30; turn++) {
      const { usage } = await chat.send(`${turn} ${'x'.repeat(100)}`);
      if (turn > 0 && usage.cachedTokens < usage.promptTokens / 4) misses++;
    }
    expect(chat.messages.length).toBeLessThan(30);
    expect(misses).toBeLessThanOrEqual(5);
  });

  test.each([
    [{ system: 1 }, /system must be a string/],
    [{ messages: 'Hi' }, /messages must be an array/],
    [{ messages: [user('A'), null] }, /messages\[1\]/],
    [{ maxSteps: 0 }, /maxSteps/],
    [{ temprature: 1 }, /unknown option 'temprature'/],
  ])('%j is refused at once', (options, message) => {
    expect(() => greeter.createChat(options)).toThrow(failure('INVALID_ARGUMENT', message));
  });
});

describe('tools', async () => {
  const tagged = (name, json) => `<tool_call>{"name": "${name}", "arguments": ${json}}</tool_call>`;
  const caller = await tinyModel({ says: [tagged('add', '{"a": 2, "b": 3}'), tagged('now', '{}')] });
  const tool = (name, execute, parameters) => ({ type: 'function', function: { name, parameters }, execute });
  const add = tool('add', async ({ a, b }) => ({ sum: a + b }));
  const now = tool('now', () => 'noon');
  const resultsIn = (chat) => chat.messages.filter(({ role }) => role === 'tool').map(({ content }) => content);
  /** A model that calls both tools, and greets once it has their results. */
  const agent = {
    info: caller.info,
    tokenizer: caller.tokenizer,
    stream: vi.fn((messages, config) =>
      messages.at(-1).role === 'tool' ? greeter.stream([user('A')]) : caller.stream(messages, config),
    ),
  };

  test('calls are run, and the model answers with their results before it', async () => {
    const chat = createChat(agent, { tools: [add, now] });
    const chunks = await collect(chat.stream('Sum?'));
    expect(chunks.flatMap(({ completion }) => completion?.text ?? [])).toEqual(['Hello there']);
    const [first, second] = chat.messages[1].tool_calls;
    expect(chat.messages.slice(2)).toEqual([
      { role: 'tool', tool_call_id: first.id, name: 'add', content: '{"sum":5}' },
      { role: 'tool', tool_call_id: second.id, name: 'now', content: 'noon' },
      HELLO,
    ]);
    expect(agent.stream.mock.lastCall[0]).toEqual(chat.messages.slice(0, -1));
  });

  test('a required call is required of the first step only', async () => {
    await createChat(agent, { tools: [tool('now', () => 'noon', z.object({}))] }).send('Time?', {
      toolChoice: 'required',
      parallelToolCalls: false,
      logitBias: { 60: 30, 125: 40, 258: 20 },
      maxNewTokens: 200,
    });
    expect(agent.stream.mock.calls.slice(-2).map(([, config]) => config.toolChoice)).toEqual(['required', 'auto']);
  });

  test.each([
    ['throws', tool('add', () => Promise.reject(new Error('too hard'))), /^Error: too hard$/],
    ['is unknown', tool('sum', () => 5), /^Error: there is no tool add; the tools are sum, now$/],
    ['gets wrong arguments', tool('add', () => 5, z.object({ a: z.string() })), /^Error: a: .*string/],
    ['has a default', tool('add', ({ c }) => c, z.object({ c: z.number().default(7) })), /^7$/],
    ['returns nothing', tool('add', () => {}), /^null$/],
    ['has its code beside its name', { type: 'function', function: { name: 'add', execute: () => 5n } }, /^"5"$/],
  ])('the model is told of a tool that %s', async (_, first, result) => {
    const chat = createChat(agent, { tools: [first, now] });
    expect((await chat.send('Sum?')).text).toBe('Hello there');
    expect(resultsIn(chat)).toEqual([expect.stringMatching(result), 'noon']);
  });

  test('a long integer reaches a tool with all its digits', async () => {
    const json = '{"id": -1234567890123456789, "text": "\\" 1234567890123456789", "half": 0.5000000000000000001}';
    const execute = vi.fn();
    await (await tinyModel({ says: [tagged('f', json)] }))
      .createChat({ tools: [tool('f', execute)], maxSteps: 1 })
      .send('A');
    expect(execute.mock.lastCall[0]).toEqual({ id: -1234567890123456789n, text: '" 1234567890123456789', half: 0.5 });
  });

  test('a model that never stops calling ends at maxSteps, with every call answered and numbered', async () => {
    const chat = caller.createChat({ tools: [add, now], maxSteps: 3 });
    const chunks = await collect(chat.stream('Sum?'));
    const numbers = chunks.flatMap(({ toolCalls = [] }) => toolCalls.filter(({ id }) => id).map(({ index }) => index));
    expect(numbers).toEqual([0, 1, 2, 3, 4, 5]);
    expect(chunks.at(-1).completion.finishReason).toBe('tool_calls');
    expect(resultsIn(chat)).toHaveLength(6);
  });

  test("a tool without code is the caller's to answer", async () => {
    const chat = createChat(agent, { tools: [add, tool('now')] });
    const { toolCalls } = await chat.send('Sum?');
    expect((await chat.send([{ role: 'tool', tool_call_id: toolCalls[1].id, content: 'late' }])).text).toBe(
      HELLO.content,
    );
    expect(resultsIn(chat)).toEqual(['{"sum":5}', 'late']);
  });

  test('an abort does not wait for a tool, and a reader who leaves prevents its run', async () => {
    const stop = new AbortController();
    const hang = vi.fn(() => new Promise(() => stop.abort(new Error('enough'))));
    const chat = createChat(agent, { tools: [tool('add', hang)] });
    for await (const { toolCalls } of chat.stream('Sum?')) if (toolCalls) break;
    expect(hang).not.toHaveBeenCalled();
    await expect(chat.send('Sum?', { signal: stop.signal })).rejects.toThrow('enough');
    expect(hang.mock.lastCall[1].signal.aborted).toBe(true);
    expect(chat.messages).toEqual([]);
  });
});
