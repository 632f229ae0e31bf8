//! Attention over pages that the caller keeps, with all that a layer may add to it.

use rand::rngs::SmallRng;
use tokenloom_core::tensor::{
    AttentionPattern, Compute, KvLayout, KvType, PAGE_TOKENS, PagedAttention, Parts, PositionBias, Queries, Run, Values,
};

use crate::attention::{rounded, sees};
use crate::{assert_close, bits, computes, random_values, rng};

const REACH: usize = 40;

struct Case {
    heads: usize,
    kv_heads: usize,
    layout: KvLayout,
    pattern: AttentionPattern,
    sink_logits: Option<Vec<f32>>,
    bias: Option<Vec<f32>>,
    /// `[token, KV head, width]`.
    keys: Vec<f32>,
    values: Vec<f32>,
}

impl Case {
    fn new(rng: &mut SmallRng, index: usize, [heads, kv_heads, tokens]: [usize; 3], layout: KvLayout) -> Self {
        let (causal, full) = (AttentionPattern::CAUSAL, AttentionPattern::FULL);
        let patterns = [
            causal,
            full,
            AttentionPattern { window: Some(37), ..causal },
            AttentionPattern { window: Some(65), ..full },
            causal,
        ];
        Self {
            heads,
            kv_heads,
            layout,
            pattern: patterns[index % patterns.len()],
            sink_logits: index.is_multiple_of(2).then(|| random_values(rng, heads, 6.0)),
            bias: (index % 4 < 2).then(|| random_values(rng, heads * (2 * REACH + 1), 3.0)),
            keys: random_values(rng, tokens * kv_heads * layout.key_dim, 2.0),
            values: random_values(rng, tokens * kv_heads * layout.value_dim(), 2.0),
        }
    }

    fn scale(&self) -> f32 {
        (self.layout.key_dim as f32).sqrt().recip()
    }

    fn stored(&self, token: usize, kv_head: usize) -> [&[f32]; 2] {
        [(&self.keys, self.layout.key_dim), (&self.values, self.layout.value_dim())]
            .map(|(all, width)| &all[(token * self.kv_heads + kv_head) * width..][..width])
    }

    fn reference(&self, Queries { count, keys }: Queries, q: &[f32]) -> Vec<f64> {
        let cached = |index: usize| {
            let [key, value] = self
                .stored(index / self.kv_heads, index % self.kv_heads)
                .map(|head| rounded(self.layout.kv_type, head));
            let value = if let Values::KeyPrefix(width) = self.layout.values { key[..width].to_vec() } else { value };
            (key, value)
        };
        let cached: Vec<_> = (0..keys * self.kv_heads).map(cached).collect();
        let attend = |(row, query): (usize, &[f32])| {
            let (position, head) = (keys - count + row / self.heads, row % self.heads);
            let mut total = self.sink_logits.as_ref().map_or(0.0, |logits| f64::from(logits[head]).exp());
            let mut sums = vec![0.0; self.layout.value_dim()];
            for token in (0..keys).filter(|token| sees(self.pattern, position, *token)) {
                let (key, value) = &cached[token * self.kv_heads + head / (self.heads / self.kv_heads)];
                let product: f64 = query.iter().zip(key).map(|(q, k)| f64::from(*q) * f64::from(*k)).sum();
                let distance = (token as isize - position as isize).clamp(-(REACH as isize), REACH as isize);
                let bias = self
                    .bias
                    .as_ref()
                    .map_or(0.0, |bias| bias[(head * (2 * REACH + 1) + REACH).wrapping_add_signed(distance)]);
                let weight = (product * f64::from(self.scale()) + f64::from(bias)).exp();
                total += weight;
                sums.iter_mut().zip(value).for_each(|(sum, value)| *sum += weight * f64::from(*value));
            }
            sums.into_iter().map(move |sum| sum / total)
        };
        q.chunks(self.layout.key_dim).enumerate().flat_map(attend).collect()
    }

    fn attend(&self, compute: &Compute, queries: Queries, q: &[f32]) -> Vec<f32> {
        let (layout, page_count) = (self.layout, queries.keys.div_ceil(PAGE_TOKENS));
        // Pages come with any contents: these bits are a NaN in both float types.
        let mut pages = vec![vec![u32::MAX; self.kv_heads * layout.bytes() / 4]; page_count];
        let run = |page| Run {
            holder: page,
            offset: 0,
            rows: page * PAGE_TOKENS..queries.keys.min((page + 1) * PAGE_TOKENS),
        };
        let runs: Vec<_> = (0..page_count).map(run).collect();
        let parts = Parts { count: self.kv_heads, len: layout.bytes() };
        compute.for_each_part(
            &mut pages,
            |page| bytemuck::cast_slice_mut(page),
            &runs,
            parts,
            None,
            |run, head, page, _| {
                for (slot, token) in runs[run].rows.clone().enumerate() {
                    let [key, value] = self.stored(token, head);
                    compute.kernels().write_kv(layout, page, slot, key, value);
                }
            },
        );
        let mut out = vec![f32::NAN; queries.count * self.heads * layout.value_dim()];
        let attention = PagedAttention {
            heads: self.heads,
            kv_heads: self.kv_heads,
            layout,
            scale: self.scale(),
            softcap: None,
            pattern: self.pattern,
            sink_logits: self.sink_logits.as_deref(),
            bias: self.bias.as_deref().map(|values| PositionBias { values, reach: REACH }),
            page: &|_, page, head| &bytemuck::cast_slice(&pages[page])[head * layout.bytes()..][..layout.bytes()],
        };
        attention.run(compute, [queries].into_iter(), q, &mut out, &mut Default::default());
        out
    }
}

#[test]
fn sinks_biases_and_every_layout_match_f64_and_give_a_query_the_same_bits_alone() {
    let (mut rng, mut index) = (rng(1), 0);
    let shapes = [
        ([2, 2, 70], 70, 8, Values::Own(8)),
        ([3, 1, 290], 13, 24, Values::Own(49)),
        ([4, 2, 33], 3, 40, Values::Own(7)),
        ([5, 1, 270], 9, 21, Values::KeyPrefix(13)),
        ([2, 1, 67], 2, 256, Values::Own(256)),
        ([8, 1, 35], 2, 512, Values::Own(512)),
        ([3, 1, 40], 3, 576, Values::KeyPrefix(512)),
    ];
    for kv_type in [KvType::F32, KvType::F16, KvType::Int8] {
        for (sizes @ [heads, _, keys], count, key_dim, values) in shapes {
            let case = Case::new(&mut rng, index, sizes, KvLayout { kv_type, key_dim, values });
            index += 1;
            let (queries, q) = (Queries { count, keys }, random_values(&mut rng, count * heads * key_dim, 2.0));
            let expected = case.reference(queries, &q);
            for (one_thread, three_threads) in computes(1).iter().zip(computes(3)) {
                let out = case.attend(one_thread, queries, &q);
                assert_close(&out, &expected, 1e-5, (one_thread.kernels(), index, case.layout));
                let alone = if case.pattern.causal { 0 } else { count - 1 };
                let queries = Queries { count: 1, keys: keys - count + alone + 1 };
                let row = case.attend(&three_threads, queries, &q[alone * heads * key_dim..][..heads * key_dim]);
                assert_eq!(bits(&row), bits(&out[alone * row.len()..][..row.len()]), "{index}");
            }
        }
    }
}

#[test]
fn latent_values_take_no_room() {
    let layout = KvLayout { kv_type: KvType::F16, key_dim: 576, values: Values::KeyPrefix(512) };
    assert_eq!(layout.bytes(), PAGE_TOKENS * 576 * 2);
}
