import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { ASK, scriptedModel } from '../structured/models.js';
import { anySchema, faultOf, SCHEMAS } from '../structured/schemas.js';
import { failure } from '../text/helpers.js';
import { callsOf, FAMILIES, TAGS, templateOf, tool } from './families.js';

const object = (properties, required = Object.keys(properties)) => ({
  type: 'object',
  properties,
  required,
  additionalProperties: false,
});

/** Each schema as the one argument of a tool. */
function asArgument({ $defs, ...schema }) {
  const value = JSON.parse(JSON.stringify(schema).replaceAll('"$ref":"#"', '"$ref":"#/properties/value"'));
  return { ...object({ value: { ...value, $schema: undefined } }), $defs };
}

const short = { type: 'string', maxLength: 3 };
const PARAMETERS = [
  ...Object.values(SCHEMAS).map(asArgument),
  ...Object.values(SCHEMAS).filter(({ type, oneOf }) => type === 'object' || oneOf),
  object({ code: { type: 'string', pattern: '^0\\d\\d$' }, free: {}, text: { type: 'string' } }),
  object({
    a: { anyOf: [short, { type: 'integer', minimum: 100 }] },
    b: { type: ['string', 'null'] },
    c: { enum: ['1', 2, 'null'] },
  }),
  object({ a: short, b: short, c: { type: 'boolean' } }, []),
];

/** A model of bytes and tags to which all tokens are alike, but for a leaning to end what it has begun. */
async function randomModel(family, asControl, leanings = {}) {
  const closers = ['"', ']', '}', ')', '</parameter>', '\n</parameter>', '</arg_value>', '<|"|>'];
  const words = closers.slice(4).filter((closer) => templateOf(family).includes(closer.trim()));
  const tags = TAGS[family];
  const model = await scriptedModel({
    template: templateOf(family),
    control: asControl ? tags : [],
    words: [...tags, ...words],
  });
  const ids = closers.map((closer) => (closer.length === 1 ? closer.charCodeAt(0) : model.tokenizer.tokenId(closer)));
  const logitBias = Object.fromEntries(ids.filter((id) => id !== undefined).map((id) => [id, 3]));
  const config = {
    toolChoice: 'required',
    temperature: 1,
    maxNewTokens: 1500,
    maxReasoningTokens: 3,
    logitBias: { ...logitBias, ...leanings },
  };
  return (tools, more) => model.generate(ASK, { ...config, tools, ...more });
}

describe.each(
  FAMILIES.flatMap((family) =>
    [false, true].filter((each) => !each || TAGS[family].length).map((each) => [family, each]),
  ),
)('a forced call in the syntax of %s, with control tokens: %s', (family, asControl) => {
  test('parses, and fits its schema', async () => {
    const force = await randomModel(family, asControl);
    const answers = await Promise.all(
      PARAMETERS.map((each, seed) => force([tool('f', each)], { seed, parallelToolCalls: false })),
    );
    for (const [index, { text, finishReason, toolCalls }] of answers.entries()) {
      expect([index, text, finishReason, toolCalls.length]).toEqual([index, '', 'tool_calls', 1]);
      expect(faultOf(PARAMETERS[index], toolCalls[0].function.arguments)).toBeUndefined();
    }
  });

  test('may be one of several', async () => {
    // In a list of calls, a comma must be about as likely as the bracket that ends it.
    const force = await randomModel(family, asControl, { [','.charCodeAt(0)]: 2 });
    const tools = [
      tool('get', object({ a: short })),
      tool('get_all', object({ b: { type: 'null' } }, [])),
      tool('now'),
    ];
    const answers = await Promise.all(Array.from({ length: 16 }, (_, seed) => force(tools, { seed })));
    for (const {
      function: { name, arguments: json },
    } of answers.flatMap((answer) => answer.toolCalls)) {
      const { parameters = { maxProperties: 0 } } = tools.find((each) => each.function.name === name).function;
      expect(faultOf(parameters, json)).toBeUndefined();
    }
    expect(new Set(answers.map(({ text, finishReason }) => text + finishReason))).toEqual(new Set(['tool_calls']));
    expect(answers.some(({ toolCalls }) => toolCalls.length > 1)).toBe(!['llama', 'harmony'].includes(family));
  });
});

test.each(['xml', 'gemma', 'lfm'])('any schema is refused, or the calls that %s makes fit it', async (family) => {
  const force = await randomModel(family, true);
  let enforced = 0;
  const property = fc.asyncProperty(anySchema, anySchema, fc.nat(), async (a, b, seed) => {
    const parameters = object({ a, b }, ['a']);
    const answer = await force([tool('f', parameters)], { seed, maxNewTokens: 300, parallelToolCalls: false }).catch(
      (error) => void expect(error).toEqual(failure('INVALID_ARGUMENT', /cannot be enforced|can continue/)),
    );
    if (answer?.finishReason !== 'tool_calls') return;
    enforced += 1;
    expect(faultOf(parameters, answer.toolCalls[0].function.arguments)).toBeUndefined();
  });
  await fc.assert(property, { seed: 2, numRuns: 200 });
  expect(enforced).toBeGreaterThan(50);
});

test.each(['hermes', 'xml', 'gemma', 'lfm'])('a long integer in an enum keeps its digits: %s', async (family) => {
  const force = await randomModel(family, true);
  const ids = [1234567890123456789n, 123456789012345678901234567891n];
  const tools = [
    tool(
      'f',
      object({
        id: { enum: ids },
        in: { type: 'array', items: object({ id: { const: -ids[0] } }), minItems: 1, maxItems: 1 },
      }),
    ),
  ];
  const answers = await Promise.all([1, 2, 3, 4].map((seed) => force(tools, { seed, parallelToolCalls: false })));
  for (const { toolCalls } of answers) {
    expect(toolCalls[0].function.arguments.replaceAll(' ', '')).toMatch(
      new RegExp(`^{"id":(${ids.join('|')}),"in":\\[{"id":-${ids[0]}}]}$`),
    );
  }
});

test.each(['hermes', 'xml', 'gemma', 'lfm'])('1,000 optional properties can be forced: %s', async (family) => {
  const force = await randomModel(family, true);
  const properties = Object.fromEntries(Array.from({ length: 1000 }, (_, index) => [`p${index}`, { type: 'boolean' }]));
  // They would not fit in the prompt.
  const template = templateOf(family).replace('(tools | tojson)', "''");
  const answer = await force([tool('f', object(properties, []))], { seed: 1, parallelToolCalls: false, template });
  expect(callsOf(answer)).toEqual([['f', expect.any(Object)]]);
});
