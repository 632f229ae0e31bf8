// The keys and tensors of published GGUF files. A tensor is its name, format and dimensions, inputs first, and then
// perhaps `{ deviation }` for its noise or `{ value }` for each element by index. The Q4_K_M mixes are Unsloth's.

const range = (count) => Array.from({ length: count }, (_, index) => index);
const weight = (name, ...rest) => [`${name}.weight`, ...rest];
const gains = (names, length, gain = 1) => names.map((name) => weight(name, 'F32', [length], { value: () => gain }));
const biased = (name, format, dimensions) => [
  weight(name, format, dimensions),
  [`${name}.bias`, 'F32', dimensions.slice(1)],
];
const layers = (count, tensorsOf) =>
  range(count).flatMap((layer) => tensorsOf(layer).map(([name, ...rest]) => [`blk.${layer}.${name}`, ...rest]));
const feedForward = (hidden, inner, [format, down], suffix = '', ...experts) => [
  weight(`ffn_gate${suffix}`, format, [hidden, inner, ...experts]),
  weight(`ffn_up${suffix}`, format, [hidden, inner, ...experts]),
  weight(`ffn_down${suffix}`, down, [inner, hidden, ...experts]),
];
const attention = (hidden, queries, keys, [format, values], gated = false) => [
  weight('attn_q', format, [hidden, gated ? 2 * queries : queries]),
  weight('attn_k', format, [hidden, keys]),
  weight('attn_v', values, [hidden, keys]),
  weight('attn_output', format, [queries, hidden]),
];

/** The layers on which Q4_K_M spends more bits. */
function getsMoreBits(layer, count) {
  const edge = Math.floor(count / 8);
  return layer < edge || layer >= Math.floor((7 * count) / 8) || (layer - edge) % 3 === 2;
}

/** Large embeddings keep tokens apart in the residual stream, so that routers use all their experts. */
const ROUTED = { deviation: 2 };

function llama(format) {
  const [hidden, inner, count, vocab] = [2048, 5632, 22, 32_000];
  const mix = (layer) => [format, format === 'Q4_K' && getsMoreBits(layer, count) ? 'Q6_K' : format];
  return {
    architecture: 'llama',
    vocab,
    integers: {
      block_count: count,
      context_length: 8192,
      embedding_length: hidden,
      feed_forward_length: inner,
      'attention.head_count': 32,
      'attention.head_count_kv': 4,
    },
    floats: { 'attention.layer_norm_rms_epsilon': 1e-5 },
    tensors: [
      weight('token_embd', format, [hidden, vocab]),
      ...layers(count, (layer) => [
        ...gains(['attn_norm', 'ffn_norm'], hidden),
        ...attention(hidden, hidden, 256, mix(layer)),
        ...feedForward(hidden, inner, mix(layer)),
      ]),
      ...gains(['output_norm'], hidden),
      weight('output', format.startsWith('Q4') ? 'Q6_K' : format, [hidden, vocab]),
    ],
  };
}

function qwen35({ count, heads, valueHeads, experts }) {
  const [hidden, vocab, head, state, keyHeads] = [2048, 248_320, 256, 128, 16];
  const [inner, channels] = [valueHeads * state, (2 * keyHeads + valueHeads) * state];
  const [low, middle, high] = experts ? ['Q8_0', 'Q8_0', 'Q8_0'] : ['Q4_K', 'Q5_K', 'Q6_K'];
  const attends = (layer) => [
    ...attention(hidden, heads * head, 2 * head, [low, [15, 19].includes(layer) ? low : high], true),
    ...gains(['attn_q_norm', 'attn_k_norm'], head),
  ];
  const recurs = [
    weight('attn_qkv', middle, [hidden, channels]),
    weight('attn_gate', low, [hidden, inner]),
    weight('ssm_conv1d', 'F32', [4, channels], { deviation: 0.5 }),
    weight('ssm_alpha', 'Q8_0', [hidden, valueHeads]),
    weight('ssm_beta', 'Q8_0', [hidden, valueHeads]),
    ['ssm_a', 'F32', [valueHeads], { value: () => -2 }],
    ['ssm_dt.bias', 'F32', [valueHeads], { value: (index) => -7 + (5 * index) / valueHeads }],
    ...gains(['ssm_norm'], state, 0.5),
    weight('ssm_out', middle, [inner, hidden]),
  ];
  const routes = [
    weight('ffn_gate_inp', 'F32', [hidden, experts]),
    weight('ffn_gate_inp_shexp', 'F32', [hidden]),
    ...feedForward(hidden, 512, ['Q4_K', 'Q5_K'], '_exps', experts),
    ...feedForward(hidden, 512, ['Q8_0', 'Q8_0'], '_shexp'),
  ];
  const routing = {
    expert_count: experts,
    expert_used_count: 8,
    expert_feed_forward_length: 512,
    expert_shared_feed_forward_length: 512,
  };
  return {
    architecture: experts ? 'qwen35moe' : 'qwen35',
    vocab,
    integers: {
      block_count: count,
      context_length: 262_144,
      embedding_length: hidden,
      ...(experts ? routing : { feed_forward_length: 6144 }),
      full_attention_interval: 4,
      'attention.head_count': heads,
      'attention.head_count_kv': 2,
      'attention.key_length': head,
      'attention.value_length': head,
      'rope.dimension_count': 64,
      'rope.dimension_sections': [11, 11, 10, 0],
      'ssm.conv_kernel': 4,
      'ssm.state_size': state,
      'ssm.group_count': keyHeads,
      'ssm.time_step_rank': valueHeads,
      'ssm.inner_size': inner,
    },
    floats: { 'attention.layer_norm_rms_epsilon': 1e-6, 'rope.freq_base': 1e7 },
    tensors: [
      weight('token_embd', high, [hidden, vocab], experts && ROUTED),
      ...layers(count, (layer) => [
        ...gains(['attn_norm', 'post_attention_norm'], hidden),
        ...(layer % 4 === 3 ? attends(layer) : recurs),
        ...(experts ? routes : feedForward(hidden, 6144, [low, getsMoreBits(layer, count) ? high : low])),
      ]),
      ...gains(['output_norm'], hidden),
      ...(experts ? [weight('output', 'Q6_K', [hidden, vocab])] : []),
    ],
  };
}

function gemma4() {
  const [hidden, vocab, count, sharing, perLayer] = [1536, 262_144, 35, 20, 256];
  const inners = range(count).map((layer) => (layer < count - sharing ? 6144 : 12_288));
  const windowed = range(count).map((layer) => layer % 5 < 4);
  function block(layer) {
    const [head, mix] = [windowed[layer] ? 256 : 512, ['Q4_K', getsMoreBits(layer, count) ? 'Q6_K' : 'Q4_K']];
    return [
      ...gains(['attn_norm', 'ffn_norm', 'post_attention_norm', 'post_ffw_norm', 'post_norm'], hidden),
      // Gemma 4 does not scale its scores.
      ...gains(['attn_q_norm', 'attn_k_norm'], head, head ** -0.25),
      ...gains(['layer_output_scale'], 1, 0.9),
      ...attention(hidden, 8 * head, head, mix),
      ...feedForward(hidden, inners[layer], mix),
      weight('inp_gate', 'F32', [hidden, perLayer], { deviation: 0.005 }),
      weight('proj', 'F32', [perLayer, hidden]),
    ];
  }
  return {
    architecture: 'gemma4',
    vocab,
    integers: {
      block_count: count,
      context_length: 131_072,
      embedding_length: hidden,
      embedding_length_per_layer_input: perLayer,
      feed_forward_length: inners,
      'attention.head_count': 8,
      'attention.head_count_kv': 1,
      'attention.key_length': 512,
      'attention.value_length': 512,
      'attention.key_length_swa': 256,
      'attention.value_length_swa': 256,
      'attention.shared_kv_layers': sharing,
      'attention.sliding_window': 512,
      'rope.dimension_count': 512,
      'rope.dimension_count_swa': 256,
    },
    floats: {
      'attention.layer_norm_rms_epsilon': 1e-6,
      final_logit_softcapping: 30,
      'rope.freq_base': 1e6,
      'rope.freq_base_swa': 1e4,
    },
    others: { 'attention.sliding_window_pattern': windowed },
    tensors: [
      weight('token_embd', 'Q4_K', [hidden, vocab]),
      weight('per_layer_token_embd', 'Q5_K', [count * perLayer, vocab]),
      weight('per_layer_model_proj', 'BF16', [hidden, count * perLayer]),
      ...gains(['per_layer_proj_norm'], perLayer),
      weight('rope_freqs', 'F32', [256], { value: (index) => (index < 64 ? 1 : 1e30) }),
      ...layers(count, block),
      ...gains(['output_norm'], hidden),
    ],
  };
}

function gptOss(count) {
  const [hidden, vocab, queries, keys, experts] = [2880, 201_088, 4096, 512, 32];
  return {
    architecture: 'gpt-oss',
    vocab,
    integers: {
      block_count: count,
      context_length: 131_072,
      embedding_length: hidden,
      feed_forward_length: hidden,
      expert_count: experts,
      expert_used_count: 4,
      expert_feed_forward_length: hidden,
      'attention.head_count': 64,
      'attention.head_count_kv': 8,
      'attention.key_length': 64,
      'attention.value_length': 64,
      'attention.sliding_window': 128,
      'rope.scaling.original_context_length': 4096,
    },
    floats: { 'attention.layer_norm_rms_epsilon': 1e-5, 'rope.freq_base': 150_000, 'rope.scaling.factor': 32 },
    others: { 'rope.scaling.type': 'yarn' },
    // Rows of 2,880 are no whole number of K blocks.
    tensors: [
      weight('token_embd', 'Q5_0', [hidden, vocab], ROUTED),
      ...layers(count, (layer) => [
        ...gains(['attn_norm', 'post_attention_norm'], hidden),
        ...biased('attn_q', 'Q5_0', [hidden, queries]),
        ...biased('attn_k', 'Q5_0', [hidden, keys]),
        ...biased('attn_v', getsMoreBits(layer, 24) ? 'Q8_0' : 'Q5_0', [hidden, keys]),
        ...biased('attn_output', 'Q4_K', [queries, hidden]),
        weight('attn_sinks', 'F32', [64], { deviation: 1 }),
        ...biased('ffn_gate_inp', 'F32', [hidden, experts]),
        ...['gate', 'up', 'down'].flatMap((part) => biased(`ffn_${part}_exps`, 'MXFP4', [hidden, hidden, experts])),
      ]),
      ...gains(['output_norm'], hidden),
      weight('output', 'Q8_0', [hidden, vocab]),
    ],
  };
}

/** A slice has the first layers of its model, and the whole head. */
export const SHAPES = {
  'qwen35-2b': () => qwen35({ count: 24, heads: 8, valueHeads: 16 }),
  'gemma4-e2b': gemma4,
  'qwen35moe-slice': () => qwen35({ count: 8, heads: 16, valueHeads: 32, experts: 256 }),
  'gpt-oss-slice': () => gptOss(6),
  '1.1B-Q4_K_M': () => llama('Q4_K'),
  '1.1B-Q4_0': () => llama('Q4_0'),
  '1.1B-Q8_0': () => llama('Q8_0'),
  '1.1B-BF16': () => llama('BF16'),
};
