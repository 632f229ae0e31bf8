import { loadModel } from 'tokenloom';
import { afterAll } from 'vitest';
import { bigramWeights } from '../engine/scripted-model.js';
import { folderWith } from '../text/helpers.js';

const WIDTH = 32;
const END = '<|stop|>';
const TURNS = '{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}assistant: ';

/** Chat templates that differ only in what gives their format away. */
export const TEMPLATES = {
  plain: TURNS,
  hermes: `{# <tool_call> #}${TURNS}`,
  llama: `{# <|start_header_id|> #}${TURNS}`,
  mistral: `{# [TOOL_CALLS] #}${TURNS}`,
  mistralNameFirst: `{# [TOOL_CALLS] [ARGS] #}${TURNS}`,
  mayThink: `{# <tool_call> <think> #}${TURNS}`,
  thinking: `{# <tool_call> #}${TURNS}{{ '<think>\\n' }}`,
};

const models = [];
afterAll(() => Promise.all(models.map((model) => model.dispose())));

/**
 * A Llama that says `script` and ends, unless a grammar stops it; off the script, all tokens are equally likely. Each
 * piece of the script is a token of its own, after the 256 bytes, and a control token if `control` lists it. `words` are
 * further tokens, and `files` go into its folder.
 */
export async function scriptedModel({ script = [], template = TEMPLATES.plain, control = [], words = [], files = {} }) {
  const added = [...new Set([...script, END, ...control, ...words])];
  const vocabulary = 256 + added.length;
  const bytes = Array.from({ length: 256 }, (_, id) => [`<0x${id.toString(16).toUpperCase().padStart(2, '0')}>`, id]);
  const flags = { single_word: false, lstrip: false, rstrip: false, normalized: false };
  const tokenizer = {
    added_tokens: added.map((content, index) => {
      return { id: 256 + index, content, special: content === END || control.includes(content), ...flags };
    }),
    decoder: { type: 'ByteFallback' },
    model: { type: 'BPE', byte_fallback: true, vocab: Object.fromEntries(bytes), merges: [] },
  };
  const stepAfter = (id) => (id >= 256 && id < 256 + script.length ? id - 255 : 0);
  const logit = (id, step) => (script.length > 0 && id === 256 + step ? 10 : 0);
  const folder = folderWith({
    'config.json': {
      ...{ model_type: 'llama', hidden_size: WIDTH, intermediate_size: WIDTH, num_hidden_layers: 1 },
      ...{ num_attention_heads: 1, vocab_size: vocabulary, max_position_embeddings: 4096, tie_word_embeddings: false },
      eos_token_id: 256 + script.length,
    },
    'tokenizer.json': tokenizer,
    'tokenizer_config.json': { eos_token: END, chat_template: template },
    'model.safetensors': bigramWeights(vocabulary, stepAfter, logit),
    ...files,
  });
  const model = await loadModel(folder, { threads: 1 });
  models.push(model);
  return Object.assign(model, { folder });
}

/** Makes a model of bytes likelier to close what it has opened, so that its answers end. */
export const CLOSERS = { 34: 3, 93: 1, 125: 2 };

export const ASK = [{ role: 'user', content: 'Go on.' }];
