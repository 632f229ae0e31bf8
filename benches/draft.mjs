// What a draft model gains on chat answers, and what a useless one costs: node benches/draft.mjs [--rounds 5]
import { loadModel } from 'tokenloom';
import { commandLine, print, rounded, takeTurns, withSpread } from './measure.mjs';

const flags = commandLine();
const MODEL = flags.positionals[0] ?? 'HuggingFaceTB/SmolLM2-360M-Instruct';
const SMALLER = 'HuggingFaceTB/SmolLM2-135M-Instruct';
const QUESTIONS = [
  'Why is the sky blue?',
  'Write a Python function that checks whether a number is prime.',
  'Give me three tips for sleeping better.',
  'Write a short email that asks a colleague to move our meeting to Friday.',
];
const GREEDY = { maxNewTokens: flags.quick ? 8 : 100, temperature: 0 };
// At this temperature no guess is right.
const HOPELESS = { ...GREEDY, temperature: 100, topK: 0, topP: 1, seed: 1, ignoreEos: true };

/** Tokens a second over all answers, prompts included. Their tokens go into `answers`. */
async function speed(model, config, answers) {
  const [start, tokens] = [performance.now(), []];
  for (const content of QUESTIONS) tokens.push(...(await model.generate([{ role: 'user', content }], config)).tokens);
  answers.add(tokens.join());
  return (1000 * tokens.length) / (performance.now() - start);
}

const open = (draft) => loadModel(MODEL, { draft, prefixCache: false });
const plain = await open();
const results = [];
for (const [config, drafts] of [
  [
    GREEDY,
    [
      ['The model itself in int4', { quantize: 'int4' }],
      ['SmolLM2-135M-Instruct in int8', { source: SMALLER, quantize: 'int8' }],
    ],
  ],
  [HOPELESS, [['The model itself in int4, never right', { quantize: 'int4' }]]],
]) {
  const [models, answers] = [await Promise.all(drafts.map(([, draft]) => open(draft))), new Set()];
  const samplers = [plain, ...models].map((model) => () => speed(model, config, answers));
  const [without, ...speeds] = await takeTurns(flags.rounds, samplers);
  if (answers.size !== 1) throw new Error('a draft changed an answer');
  results.push(...drafts.map(([name], index) => ({ name, without, drafted: speeds[index] })));
  await Promise.all(models.map((model) => model.dispose()));
}

const { name, kernel, threads } = plain.info;
const method = `Tokens/s of ${name} as published (BF16) on four chat answers of up to ${GREEDY.maxNewTokens} tokens, prompts included; ${threads} threads, ${kernel} kernels. The median and range of ${flags.rounds} rounds taken in turns. The answers are checked to be equal.`;
print(flags, method, results, {
  Draft: (result) => result.name,
  Without: (result) => withSpread(result.without),
  With: (result) => withSpread(result.drafted),
  Ratio: (result) => `${rounded(result.drafted.median / result.without.median)}x`,
});
