// Writes a tiny chat model, for checks that need a checkpoint on disk and no network.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DenseTensor, saveSafetensors } from 'tokenloom/nn';

const WIDTH = 64;
/** A prompt skips the last layer's attention, so with one layer even the longest would be read in a moment. */
const LAYERS = [0, 1];
const NEWLINE = 10;
const CONTROL_TOKENS = ['<s>', '<|im_start|>', '<|im_end|>'];

/** Ids 0 to 255 are bytes, and the control tokens follow. */
export const [BOS, TURN_START, TURN_END] = [256, 257, 258];

// ChatML with Hermes-style tools. It writes BOS itself although the tokenizer adds one, as Llama 3's template does.
const TEMPLATE = `{{ bos_token }}{% if tools %}<|im_start|>system
Call these as <tool_call>{"name": ..., "arguments": ...}</tool_call>: {{ tools | tojson }}<|im_end|>
{% endif %}{% for message in messages %}<|im_start|>{{ message.role }}
{{ message.content or '' }}{% for call in message.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}<|im_end|>
{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant
{% endif %}`;

/**
 * The weights are random. With `says`, a list of distinct pieces of more than one byte, they are rigged as well: after
 * a newline, which ends every chat prompt, the model says those pieces, a token each, and stops.
 */
export async function writeTinyModel(folder, { says = [], contextLength = 4096 } = {}) {
  const vocabSize = TURN_END + 1 + says.length;
  const files = {
    'config.json': {
      architectures: ['LlamaForCausalLM'],
      model_type: 'llama',
      vocab_size: vocabSize,
      hidden_size: WIDTH,
      intermediate_size: WIDTH,
      num_hidden_layers: LAYERS.length,
      num_attention_heads: 2,
      num_key_value_heads: 2,
      max_position_embeddings: contextLength,
      rms_norm_eps: 1e-5,
      tie_word_embeddings: false,
      bos_token_id: BOS,
      eos_token_id: TURN_END,
    },
    'tokenizer.json': tokenizer(says),
    'tokenizer_config.json': { bos_token: '<s>', eos_token: '<|im_end|>', chat_template: TEMPLATE },
  };
  mkdirSync(folder, { recursive: true });
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), JSON.stringify(content));
  await saveSafetensors(join(folder, 'model.safetensors'), weights(vocabSize, says.length));
  return folder;
}

function weights(vocabSize, pieces) {
  let seed = 0;
  const random = (rows, std) => DenseTensor.randn([rows, WIDTH], { std, seed: seed++ });
  const embeddings = random(vocabSize, 1);
  const head = random(vocabSize, 0.3);
  if (pieces > 0) {
    // Each token of the chain gets a dimension so large that it alone decides the next token.
    const chain = [NEWLINE, ...Array.from({ length: pieces }, (_, piece) => TURN_END + 1 + piece), TURN_END];
    for (let step = 0; step + 1 < chain.length; step++) {
      embeddings.data[chain[step] * WIDTH + step] = 1000;
      head.data[chain[step + 1] * WIDTH + step] = 8;
    }
  }
  const projections = ['q', 'k', 'v', 'o'].map((name) => `self_attn.${name}`).concat('mlp.gate', 'mlp.up', 'mlp.down');
  const inLayers = (names) => LAYERS.flatMap((layer) => names.map((name) => `layers.${layer}.${name}`));
  const norms = ['norm', ...inLayers(['input_layernorm', 'post_attention_layernorm'])];
  return new Map([
    ['model.embed_tokens.weight', embeddings],
    ['lm_head.weight', head],
    ...inLayers(projections).map((name) => [`model.${name}_proj.weight`, random(WIDTH, 0.2)]),
    ...norms.map((name) => [`model.${name}.weight`, DenseTensor.ones([WIDTH])]),
  ]);
}

function tokenizer(says) {
  // Byte-level vocabularies spell a printable byte as itself, and the others from U+0100 on.
  let unprintable = 0x100;
  const isPrintable = (byte) => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  const bytes = Array.from({ length: 256 }, (_, byte) =>
    String.fromCodePoint(isPrintable(byte) ? byte : unprintable++),
  );
  const spell = (piece) => [...Buffer.from(piece)].map((byte) => bytes[byte]).join('');
  const tokens = [...bytes, ...CONTROL_TOKENS, ...says.map(spell)];
  const byteLevel = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: false, use_regex: false };
  const plain = { single_word: false, lstrip: false, rstrip: false, normalized: false };
  const withBos = [{ SpecialToken: { id: '<s>', type_id: 0 } }, { Sequence: { id: 'A', type_id: 0 } }];
  return {
    version: '1.0',
    added_tokens: CONTROL_TOKENS.map((content, index) => ({ id: BOS + index, content, special: true, ...plain })),
    pre_tokenizer: byteLevel,
    post_processor: {
      type: 'TemplateProcessing',
      single: withBos,
      pair: [...withBos, { Sequence: { id: 'B', type_id: 1 } }],
      special_tokens: { '<s>': { id: '<s>', ids: [BOS], tokens: ['<s>'] } },
    },
    decoder: byteLevel,
    model: { type: 'BPE', vocab: Object.fromEntries(tokens.map((token, id) => [token, id])), merges: [] },
  };
}
