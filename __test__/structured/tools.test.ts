import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { failure } from '../text/helpers.js';
import { ASK, CLOSERS, scriptedModel, TEMPLATES } from './models.js';
import { faultOf, SCHEMAS } from './schemas.js';

const tool = (name, parameters, more) => ({ type: 'function', function: { name, parameters, ...more } });
const city = {
  properties: { city: { type: 'string', maxLength: 12 } },
  required: ['city'],
  additionalProperties: false,
};
const tools = [tool('weather', city), tool('weather_tree', SCHEMAS['a recursive tree']), tool('now')];
const strictTools = tools.map((each) => tool(each.function.name, each.function.parameters, { strict: true }));
const OSLO = '{"city": "Os\\"}<lo"}';
const WEATHER = ['weather', OSLO];
const NOW = ['now', '{}'];
const call = (name, json, key = 'arguments') => `{"name": "${name}", "${key}": ${json}}`;
const tagged = (json) => `<tool_call>\n${json}\n</tool_call>`;
const callsOf = ({ toolCalls = [] }) => toolCalls.map((each) => [each.function.name, each.function.arguments]);

const byTemplate = {};
for (const [name, template] of Object.entries(TEMPLATES)) byTemplate[name] = await scriptedModel({ template });

function parse(template, raw) {
  const response = byTemplate[template].tokenizer.parseResponse(raw, { tools });
  return { text: response.text, reasoning: response.reasoning, calls: callsOf(response) };
}

describe('parsing', () => {
  const SAME = Symbol('the raw text');
  test.each([
    ['hermes', `Let me see.\n${tagged(call(...WEATHER))}\n${tagged(call(...NOW))}\n`, 'Let me see.', [WEATHER, NOW]],
    ['hermes', `<tool_call>{"arguments":${OSLO},"name":"weather"}</tool_call> Done.`, 'Done.', [WEATHER]],
    ['hermes', tagged(call('weather', JSON.stringify(OSLO))), '', [WEATHER]],
    ['hermes', `<tool_call>[${call(...WEATHER)}, {"name": "now"}]</tool_call>`, '', [WEATHER, NOW]],
    ['hermes', `<tool_call>${call('unknown', '{}')}`, '', [['unknown', '{}']]],
    ['hermes', tagged('{"name": "weather", "arguments": {"city": "A"'), '', [['weather', '{"city": "A"\n']]],
    ['hermes', ' Write <tool_call> and {"name": 1}, or <tool_call>{"a": [1]}</tool_call> <tool_ ', SAME, []],
    ['llama', call(...WEATHER, 'parameters'), '', [WEATHER]],
    ['llama', ` {"type": "function", "name": "now", "parameters": {}}; ${call(...WEATHER)}`, '', [NOW, WEATHER]],
    ['llama', '{"name": "Ada", "parameters": {}}', SAME, []],
    ['llama', '{"name": "now", "age": 3}', SAME, []],
    ['llama', `Like so: ${call(...NOW)}`, SAME, []],
    ['mistral', `[TOOL_CALLS] [{"name": "now", "arguments": {}, "id": "a"}, ${call(...WEATHER)}]`, '', [NOW, WEATHER]],
    ['mistral', '[TOOL] is [TOOL_CALLS] [1]', SAME, []],
    ['mistralNameFirst', `So[TOOL_CALLS]weather[ARGS]${OSLO}[TOOL_CALLS]now[CALL_ID]a[ARGS]{}`, 'So', [WEATHER, NOW]],
    ['mayThink', `\n<think>\nA ${tagged('b')}\n</think>\n\n${tagged(call(...NOW))}`, '', [NOW], `A ${tagged('b')}`],
    ['mayThink', '<think>\n\n</think>\n\n  Hi 😸', '  Hi 😸', []],
    ['mayThink', ' <thin', SAME, []],
    ['mayThink', 'Write <think>a</think>', SAME, []],
    ['thinking', 'Hm </thi 😸\n</think>\n\nYes', 'Yes', [], 'Hm </thi 😸'],
    ['thinking', '<think>Cut off </th', '', [], 'Cut off </th'],
  ])('%s: %j', (template, raw, text, calls, reasoning = undefined) => {
    expect(parse(template, raw)).toEqual({ text: text === SAME ? raw : text, reasoning, calls });
  });

  test('arguments stream before the call ends, and a call that is cut off keeps the reason length', async () => {
    const script = ['<tool_call>{"name": "weather", "arguments": {"ci', 'ty'];
    const model = await scriptedModel({ template: TEMPLATES.hermes, script });
    const chunks = [];
    for await (const chunk of model.stream(ASK, { tools, maxNewTokens: 2 })) chunks.push(chunk);
    const delta = { index: 0, id: expect.stringMatching(/^[A-Za-z0-9]{9}$/), name: 'weather', arguments: '{"ci' };
    expect(chunks.map((chunk) => chunk.toolCalls)).toEqual([[delta], [{ index: 0, arguments: 'ty' }]]);
    expect([callsOf(chunks[1].completion), chunks[1].completion.finishReason]).toEqual([
      [['weather', '{"city']],
      'length',
    ]);
  });

  test('any text loses nothing unless it has calls or reasoning', () => {
    const markers = ['<tool_call>', '</tool_call>', '[TOOL_CALLS]', '[ARGS]', '<think>', '</think>', call(...NOW)];
    const piece = fc.constantFrom(...markers, '{"name": "now"', ', "arguments": ', ...'{}[]",:\\< \na');
    const template = fc.constantFrom('hermes', 'llama', 'mistral', 'mistralNameFirst');
    const property = fc.property(template, fc.array(piece, { maxLength: 12 }), (name, pieces) => {
      const raw = pieces.join('');
      const whole = parse(name, raw);
      if (whole.calls.length === 0 && !raw.trimStart().startsWith('<think>')) expect(whole.text).toBe(raw);
    });
    fc.assert(property, { seed: 1, numRuns: 600 });
  });
});

describe('generating', () => {
  const pieces = (json) => [json.slice(0, 15), json.slice(15)];
  const hermes = ['<tool_call>', '\n', ...pieces(`${call(...WEATHER)}\n`), '</tool_call>'];
  const CASES = [
    ['plain', hermes, []],
    ['hermes', hermes, ['<tool_call>', '</tool_call>']],
    ['mayThink', ['<think>', 'Use <tool_call> now.', '</think>\n\n', ...hermes], []],
    ['llama', pieces(call(...WEATHER, 'parameters')), []],
    ['mistral', ['[TOOL_CALLS]', ...pieces(`[${call(...WEATHER)}]`)], ['[TOOL_CALLS]']],
    ['mistralNameFirst', ['[TOOL_CALLS]', 'weather', '[ARGS]', OSLO], ['[TOOL_CALLS]', '[ARGS]']],
  ];
  const named = { type: 'function', function: { name: 'weather' } };
  const MODES = [
    { tools },
    { tools: strictTools },
    { tools, toolChoice: 'required' },
    { tools, toolChoice: named },
    { tools, jsonSchema: SCHEMAS['a recursive tree'] },
  ];

  test.each(CASES)("a model's own call passes in every mode, streamed or not: %s", async (name, script, control) => {
    const model = await scriptedModel({ template: TEMPLATES[name], script, control });
    for (const mode of MODES) {
      const config = { ...mode, maxNewTokens: 20 };
      const answer = await model.generate(ASK, config);
      expect([answer.text, callsOf(answer), answer.finishReason]).toEqual(['', [WEATHER], 'tool_calls']);
      let streamed = '';
      for await (const chunk of model.stream(ASK, config)) {
        streamed += chunk.text + (chunk.toolCalls ?? []).map((delta) => delta.arguments).join('');
      }
      expect(streamed).toBe(OSLO);
    }
  });

  test.each(CASES)('toolChoice makes a random model call, with valid arguments: %s', async (name, _, control) => {
    const model = await scriptedModel({ template: TEMPLATES[name], control });
    for (const toolChoice of ['required', named]) {
      // A random model that began to think would never stop, so "<t" goes on with an "o".
      const config = { tools, toolChoice, temperature: 1, maxNewTokens: 3000, logitBias: { ...CLOSERS, 104: -30 } };
      const answers = await Promise.all([1, 2, 3, 4].map((seed) => model.generate(ASK, { ...config, seed })));
      for (const answer of answers) {
        expect([answer.text, answer.finishReason]).toEqual(['', 'tool_calls']);
        if (toolChoice === named) expect(callsOf(answer).map(([called]) => called)).toEqual(['weather']);
        for (const [called, json] of callsOf(answer)) {
          const { parameters = { maxProperties: 0 } } = tools.find((each) => each.function.name === called).function;
          expect(faultOf(parameters, json)).toBeUndefined();
        }
      }
    }
  });

  test.each(CASES)('a model may answer in place of calling: %s', async (name, _, control) => {
    const json = '{"name": "nowt", "children": []}';
    const answering = (text) => scriptedModel({ template: TEMPLATES[name], script: [text], control });
    const text = await (await answering(' No <need>.')).generate(ASK, { tools: strictTools, maxNewTokens: 5 });
    expect(text).toMatchObject({ text: 'No <need>.', finishReason: 'stop' });
    const object = await (await answering(json)).generate(ASK, { ...MODES.at(-1), maxNewTokens: 5 });
    expect(object).toMatchObject({ text: json, finishReason: 'stop' });
  });

  test('a strict tool holds a call that the model starts to its schema', async () => {
    const script = ['Sure.\n<tool_call>', `\n${call('weather', '{"town": 1}')}\n</tool_call>`];
    const model = await scriptedModel({ template: TEMPLATES.hermes, script });
    const config = { temperature: 1, seed: 0, logitBias: CLOSERS, maxNewTokens: 500 };
    expect(callsOf(await model.generate(ASK, { ...config, tools }))).toEqual([['weather', '{"town": 1}']]);
    const answer = await model.generate(ASK, { ...config, tools: strictTools.slice(0, 1) });
    expect([answer.text, faultOf(city, callsOf(answer)[0][1])]).toEqual(['Sure.', undefined]);
  });

  test('other control tokens stay out of the text, and toolChoice none reads no calls', async () => {
    const control = ['[TOOL_CALLS]', '[INST]'];
    const model = await scriptedModel({ template: TEMPLATES.mistral, script: ['One', '[INST]', ' two'], control });
    expect((await model.generate(ASK, { tools })).text).toBe('One two');
    const calling = await scriptedModel({ template: TEMPLATES.hermes, script: [tagged(call(...NOW))] });
    expect(await calling.generate(ASK, { tools, toolChoice: 'none' })).not.toHaveProperty('toolCalls');
  });

  test.each([
    [ASK, { toolChoice: 'required' }, /no tools/],
    [ASK, { tools, toolChoice: 'any' }, /toolChoice must be/],
    [ASK, { tools, toolChoice: { type: 'function', function: { name: 'x' } } }, /names 'x'/],
    [ASK, { tools: [tool('a'), tool('a')] }, /two tools/],
    [ASK, { tools: [tool('a b')] }, /name must be/],
    [ASK, { tools: [tool('a', { type: 'string' })] }, /Schema of an object/],
    [ASK, { tools: [tool('a', { not: {} })], toolChoice: 'required' }, /parameters of a: "not"/],
    [ASK, { tools, regex: 'a' }, /regex cannot be used with tools/],
    [ASK, { jsonSchema: {}, regex: 'a' }, /together/],
    ['text', { tools }, /chat messages/],
  ])('refuses %j with %j', async (input, config, message) => {
    await expect(byTemplate.hermes.generate(input, config)).rejects.toEqual(failure('INVALID_ARGUMENT', message));
  });
});
