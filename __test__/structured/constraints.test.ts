import fc from 'fast-check';
import { createModel } from 'tokenloom';
import { afterAll, describe, expect, test } from 'vitest';
import { failure } from '../text/helpers.js';
import { ASK, CLOSERS, scriptedModel, TEMPLATES } from './models.js';
import { anySchema, faultOf, SCHEMAS } from './schemas.js';

const shape = { hiddenSize: 32, intermediateSize: 32, numHiddenLayers: 1, numAttentionHeads: 2 };
const model = await createModel({ ...shape, vocabSize: 300, maxPositionEmbeddings: 1024 }, { threads: 1 });
afterAll(() => model.dispose());

const SEEDS = Array.from({ length: 12 }, (_, seed) => seed);
const sample = (config, seed) => model.generate('{', { temperature: 4, maxNewTokens: 900, seed, ...config });
const refusal = (message) => failure('INVALID_ARGUMENT', message);
const nested = (depth, wrap, inner) => Array.from({ length: depth }).reduce(wrap, inner);
const chain = (length, link) => ({
  $ref: '#/$defs/0',
  $defs: { ...Array.from({ length }, (_, index) => link({ $ref: `#/$defs/${index + 1}` })), [length]: { const: 1 } },
});

describe('jsonSchema', () => {
  test.each(Object.entries(SCHEMAS))('answers of a random model validate: %s', async (_, jsonSchema) => {
    const logitBias = Object.fromEntries(Object.entries(CLOSERS).map(([id, bias]) => [id, 4 * bias]));
    const answers = await Promise.all(SEEDS.map((seed) => sample({ jsonSchema, logitBias }, seed)));
    const whole = answers.filter((answer) => answer.finishReason === 'stop');
    expect(whole.length).toBeGreaterThanOrEqual(SEEDS.length / 2);
    expect(whole.map(({ text }) => faultOf(jsonSchema, text)).filter(Boolean)).toEqual([]);
    expect(new Set(whole.map(({ text }) => text)).size).toBeGreaterThan(1);
  });

  test('any schema is refused, or its answers validate', async () => {
    let enforced = 0;
    const property = fc.asyncProperty(anySchema, fc.nat(), async (jsonSchema, seed) => {
      const answer = await sample({ jsonSchema, maxNewTokens: 200, logitBias: { 34: 12, 93: 4, 125: 8 } }, seed).catch(
        (error) => void expect(error).toEqual(refusal(/cannot be enforced/)),
      );
      if (answer?.finishReason !== 'stop') return;
      enforced += 1;
      expect(faultOf(jsonSchema, answer.text)).toBeUndefined();
    });
    await fc.assert(property, { seed: 1, numRuns: 200 });
    expect(enforced).toBeGreaterThan(80);
  });

  test('any JSON as a schema gets an answer or a typed refusal', async () => {
    const keywords = fc.constantFrom(
      ...[
        'type',
        'enum',
        'const',
        'minimum',
        'exclusiveMaximum',
        'multipleOf',
        'minLength',
        'maxItems',
        'pattern',
        'format',
      ],
      ...[
        'items',
        'prefixItems',
        'properties',
        'patternProperties',
        'propertyNames',
        'required',
        'minProperties',
        'not',
      ],
      ...['additionalProperties', 'allOf', 'anyOf', 'oneOf', '$ref', '$defs', '$id', 'nullable', 'toString', 'valueOf'],
    );
    const leaf = fc.constantFrom(
      null,
      true,
      false,
      0,
      1,
      -1,
      0.5,
      1e300,
      2n ** 70n,
      '',
      '#',
      '#/items',
      'string',
      'object',
      '(',
      'date',
    );
    const { schema } = fc.letrec((tie) => ({
      schema: fc.dictionary(keywords, tie('value'), { maxKeys: 3 }),
      value: fc.oneof({ maxDepth: 4 }, leaf, tie('schema'), fc.array(tie('value'), { maxLength: 3 })),
    }));
    const chatting = await scriptedModel({ template: '{# <tool_call> <parameter= #}{{ messages[0].content }}' });
    const outcomes = new Set();
    const property = fc.asyncProperty(schema, async (jsonSchema) => {
      const tools = [{ type: 'function', function: { name: 'f', parameters: { properties: { a: jsonSchema } } } }];
      for (const config of [{ jsonSchema }, { tools, toolChoice: 'required' }]) {
        outcomes.add(
          await chatting.generate(ASK, { ...config, maxNewTokens: 4 }).then(
            () => 'answer',
            ({ code, message }) => (/panic/.test(message) ? message : code),
          ),
        );
      }
    });
    await fc.assert(property, { seed: 3, numRuns: 500 });
    expect(outcomes).toEqual(new Set(['answer', 'INVALID_ARGUMENT']));
  });

  test('requests in one batch keep their own constraints, and equal their solo runs', async () => {
    const configs = [{ jsonSchema: SCHEMAS.tuple }, { regex: '[a-c]{9}' }, {}, { jsonSchema: SCHEMAS.anyOf }];
    const run = async (config) => (await sample({ ...config, maxNewTokens: 40 }, 1)).tokens;
    const together = await Promise.all(configs.map(run));
    for (const [index, config] of configs.entries()) {
      expect(await run({ ...config, speculate: false })).toEqual(together[index]);
    }
  });

  test.each([
    ['nines below 1', { type: 'number', minimum: 0, exclusiveMaximum: 1 }, { 57: 100, 46: 50 }, /^\[0\.9{15}\]$/],
    ['an exponent', { type: 'number' }, { 101: 100, 57: 80 }, /^\[9e99\]$/],
    ['a constant with 17 digits', { const: 0.30000000000000004 }, {}, /^\[0\.30000000000000004\]$/],
    ['digits in a string', { type: 'string', pattern: '^, 1e.{9}$' }, { 57: 100 }, /^\[", 1e9{9}"\]$/],
  ])('numbers stay within a double: %s', async (_, items, bias, expected) => {
    const jsonSchema = { type: 'array', items, minItems: 1, maxItems: 1 };
    const { text } = await model.generate('{', { jsonSchema, logitBias: { 32: -100, 10: -100, 93: 20, ...bias } });
    expect(text).toMatch(expected);
  });

  test.each([
    ['date', '2024-02-29', true],
    ['date', '2100-02-29', false],
    ['time', '12:00:60Z', false],
    ['email', 'a.b@example.org', true],
    ['email', 'a@example', false],
    ['uri', 'https://example.org:8080/a%20b?c=d#e', true],
    [undefined, '\\u00e9', true],
  ])('a string of format %s may be %s: %s', async (format, value, isAllowed) => {
    const scripted = await scriptedModel({ script: [`"${value}"`] });
    const { text } = await scripted.generate('?', { jsonSchema: { type: 'string', format }, maxNewTokens: 1 });
    expect(text === `"${value}"`).toBe(isAllowed);
  });

  test('an end token is allowed only where the answer is whole, and control tokens nowhere', async () => {
    const scripted = await scriptedModel({ control: ['<|x|>'] });
    const config = { logitBias: { 256: 50, 257: 100, 55: 20 }, maxNewTokens: 9 };
    const number = await scripted.generate('?', { ...config, jsonSchema: { type: 'integer', minimum: 100 } });
    expect(number).toMatchObject({ text: '777', finishReason: 'stop' });
    const string = await scripted.generate('?', { ...config, jsonSchema: { type: 'string' }, ignoreEos: true });
    expect(string).toMatchObject({ text: '"77777777', finishReason: 'length' });
  });

  test.each([
    [{ type: 'array', uniqueItems: true }, /"uniqueItems" at '#'/],
    [{ properties: { a: { not: { type: 'null' } } } }, /"not" at '#\/properties\/a'/],
    [{ $ref: '#/definitions/a', definitions: { a: { if: {} } } }, /"if" at '#\/definitions\/a'/],
    [{ $schema: 'http://json-schema.org/draft-04/schema#', contains: {} }, /"contains"/],
    [{ dependentRequired: { a: ['b'] }, 'x-guidance': { lenient: true } }, /"dependentRequired"/],
    [{ propertyNames: { maxLength: 1 } }, /"propertyNames"/],
    [{ minProperties: 2 }, /"minProperties"/],
    [{ properties: { a: {}, b: {}, c: {} }, maxProperties: 2 }, /maxProperties/],
    [{ oneOf: [{ type: 'integer' }, { type: 'number' }] }, /"oneOf"/],
    [{ pattern: '(?=a)b' }, /"pattern".*looks ahead/],
    [{ $ref: 'other.json' }, /"\$ref".*other\.json/],
    [{ $ref: '#/$defs/missing' }, /"\$ref".*missing/],
    [{ $ref: '#' }, /cannot be enforced/],
    [{ type: 'integer', minimum: 3, maximum: 2 }, /minimum/],
    [{ type: 'text' }, /'#\/type' must be a JSON type.*'text'/],
    [{ properties: { a: 'string' } }, /'#\/properties\/a' must be a schema/],
    [{ minimum: { toString: 1, valueOf: 1 } }, /'#\/minimum' must be a number/],
    [{ anyOf: [{ not: {} }, { contains: {} }] }, /"contains"/],
    [{ oneOf: [{ type: 'array' }, { contains: {} }] }, /"contains"/],
    [{ maximum: Number.NaN }, /'maximum' is NaN/],
  ])('refuses %j', async (jsonSchema, message) => {
    await expect(sample({ jsonSchema })).rejects.toEqual(refusal(message));
  });

  const cycle = { type: 'array' };
  cycle.items = cycle;
  const wide = Object.fromEntries(Array.from({ length: 900 }, (_, index) => [index, { type: 'null' }]));
  test.each([
    ['deep nesting', nested(100_000, (items) => ({ items }), {}), /levels deep/],
    ['a cycle', cycle, /circular/],
    ['shared objects that double', nested(40, (each) => ({ anyOf: [each, each] }), {}), /values/],
    ['a long chain of references', chain(5000, (next) => next), /levels deep/],
    ['references that double', chain(60, (next) => ({ properties: { a: next, b: next } })), /multiplied out/],
    ['choices that multiply', { allOf: Array(30).fill({ anyOf: [{ minimum: 1 }, { minimum: 2 }] }) }, /multiplied out/],
    ['many properties', { properties: { ...Array(5000).fill({}) } }, /"properties".*limit/],
    ['counted properties', { properties: wide, minProperties: 1, additionalProperties: false }, /multiplied out/],
    ['a text that choices copy', { required: ['a'.repeat(3e5)], anyOf: Array(9000).fill({}) }, /multiplied out/],
    ['many patterns for a string', { allOf: Array(30).fill({ pattern: 'a' }) }, /"pattern"/],
    ['a common multiple past 32 bits', { allOf: [{ multipleOf: 65_521 }, { multipleOf: 0.000_07 }] }, /"multipleOf"/],
    ['a large constant', { const: { ...Array(30_000).fill(1) } }, /"const"/],
    ['a long text', { const: 'a'.repeat(1e6) }, /characters/],
  ])('refuses a schema past the limits: %s', async (_, jsonSchema, message) => {
    await expect(sample({ jsonSchema })).rejects.toEqual(refusal(message));
  });

  test.each([
    ['nesting', nested(95, (items) => ({ type: 'array', items, minItems: 1 }), {}), /^\[\s*\[/],
    ['a chain', chain(240, (items) => ({ type: 'array', items, minItems: 1 })), /^\[\s*\[/],
    ['properties', { type: 'object', properties: wide, required: Object.keys(wide) }, /^\{\s*"0"/],
    ['optional properties', { type: 'object', properties: { ...Array(1000).fill(SCHEMAS.boolean) } }, /^\{/],
    ['a long integer', { enum: [1234567890123456789n] }, /^1234567890123456789$/],
    ['an enum', { enum: Array.from({ length: 5000 }, (_, index) => `v${index * 7919}`) }, /^"v\d+"$/],
    ['a count of items', { type: 'array', items: { const: 1 }, minItems: 1e15 }, /^\[\s*1/],
    ['the bounds of a double', { type: 'number', minimum: -1.7e308, maximum: 1.7e308 }, /^-?\d/],
    ['a length', { type: 'string', minLength: 1e9 }, /^"/],
  ])('enforces a large schema within the limits: %s', async (_, jsonSchema, start) => {
    expect((await sample({ jsonSchema, maxNewTokens: 90 }, 0)).text).toMatch(start);
  });
});

describe('regex', () => {
  test.each([
    '(yes|no|maybe)',
    '^\\d{3}-\\d{4}$',
    ' [A-Z][a-z]{1,5}\\s\\S\\W\\D\\w',
    '.{6}',
    '[\\w-.]{3}[[&&~~]{2}[^]\\/"\\\\\n',
    '😸|[α-ω]{2}\\u00e9\\ud83d\\ude38\\p{Lu}',
    'a{,}\\<\\0\\cJ',
  ])('answers match %j as JavaScript reads it', async (regex) => {
    const reference = new RegExp(`^(?:${regex})$`, regex.includes('\\p') ? 'u' : '');
    for (const { text, finishReason } of await Promise.all(SEEDS.map((seed) => sample({ regex }, seed)))) {
      expect(finishReason).toBe('stop');
      // Without the u flag, JavaScript counts a character past U+FFFF as two.
      expect(reference.unicode ? text : text.replace(/[^\0-\uffff]/gu, '§')).toMatch(reference);
    }
  });

  test('an empty regex allows only the end', async () => {
    const scripted = await scriptedModel({ script: ['a'] });
    expect(await scripted.generate('?', { regex: '' })).toMatchObject({ text: '', finishReason: 'stop' });
  });

  test.each([
    ['a backreference', '(a)\\1', /backreference/],
    ['a word boundary', '\\bcat', /word boundary/],
    ['an open group', '(a', /unclosed group/],
    ['an open class', '[a', /not closed/],
    ['no match', 'a[]', /cannot be enforced/],
    ['deep groups', `${'('.repeat(10_000)}a${')'.repeat(10_000)}`, /nest/],
    ['a huge repeat', 'a{1000000000}', /repeats/],
    ['a long run of optional parts', 'a?'.repeat(16_000), /optional parts/],
    ['a huge source', 'a'.repeat(100_000), /limit/],
  ])('refuses %s', async (_, regex, message) => {
    await expect(sample({ regex })).rejects.toEqual(refusal(message));
  });

  test.each([
    ['repeats of repeats', '((a{1000}){1000}){1000}'],
    ['exponentially many states', '[ab]*a[ab]{200}'],
    ['many optional parts', `${'[ab]?'.repeat(2000)}a{20}`],
    ['deep repeats', `${'('.repeat(60)}a${'b?)+'.repeat(60)}`],
  ])('survives %s', async (_, regex) => {
    const outcome = await sample({ regex, maxNewTokens: 20 }, 0).then(
      ({ text }) => text,
      ({ code }) => code,
    );
    expect(outcome).toMatch(/^[ab]{20}$|^INVALID_ARGUMENT$/);
  });
});

describe('with reasoning', () => {
  test.each([
    ['thinking', ['Say {"a" or 1e999.', '\n</think>\n\n', 'true'], { jsonSchema: SCHEMAS.boolean }, 'true'],
    ['mayThink', ['<think>', 'Say {"a" or 1e999.', '</think>', '\n', 'true'], { jsonSchema: SCHEMAS.boolean }, 'true'],
    ['thinking', ['Say {"a" or 1e999.', '</think>\n\n', '\n x'], { regex: '\\s+x' }, '\n x'],
  ])('the constraint starts after it: %s, %j', async (template, script, config, text) => {
    for (const control of [[], ['<think>', '</think>'].filter((marker) => script.includes(marker))]) {
      const scripted = await scriptedModel({ template: TEMPLATES[template], script, control });
      const answer = await scripted.generate(ASK, { ...config, maxNewTokens: 20 });
      expect(answer).toMatchObject({ text, reasoning: 'Say {"a" or 1e999.', finishReason: 'stop' });
    }
  });

  test('a tag inside a constrained answer stays in it', async () => {
    const scripted = await scriptedModel({ template: TEMPLATES.mayThink, script: ['<think>a</think>'] });
    expect((await scripted.generate(ASK, { regex: '<.*', maxNewTokens: 3 })).text).toBe('<think>a</think>');
  });
});
