//! From a row of logits to a token. Nothing here sorts the vocabulary.

mod bans;
pub mod defaults;
mod draw;
mod select;

use std::collections::HashMap;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use select::Candidate;

use crate::tensor::KernelSet;
use crate::{Result, ensure};

/// Bounds the work of looking for repeats, which is done for each token.
const MAX_NGRAM: usize = 256;

/// How to choose tokens. The default is greedy. The fields apply in their order here.
#[derive(Clone, Debug, PartialEq)]
pub struct SamplingSettings {
    /// Added to the logits of these tokens.
    pub logit_bias: Vec<(u32, f32)>,
    /// Divides the positive logits, and multiplies the negative ones, of tokens in the prompt or the answer.
    pub repetition_penalty: f32,
    /// Subtracted from the logits of tokens in the answer.
    pub presence_penalty: f32,
    /// Subtracted once for each time that a token is in the answer.
    pub frequency_penalty: f32,
    /// The only tokens that may be chosen.
    pub allowed_tokens: Option<Vec<u32>>,
    /// Tokens that may not begin the answer.
    pub banned_first: Vec<u32>,
    /// Runs of tokens that the answer never completes. A run may start in the prompt.
    pub banned_runs: Vec<Vec<u32>>,
    /// No run of this many tokens occurs twice in the prompt and the answer; 0 turns it off.
    pub no_repeat_ngram_size: usize,
    /// 0 is greedy.
    pub temperature: f32,
    /// Keeps this many of the likeliest tokens; 0 keeps all.
    pub top_k: usize,
    /// Keeps each token unless the likelier ones hold this much probability.
    pub top_p: f32,
    /// Keeps tokens with at least this fraction of the likeliest one's probability.
    pub min_p: f32,
    /// Of the request's own random generator. Default: random.
    pub seed: Option<u64>,
    /// Reports each token's log-probability, and this many alternatives, from the model's own logits.
    pub logprobs: Option<usize>,
}

impl Default for SamplingSettings {
    fn default() -> Self {
        Self {
            logit_bias: Vec::new(),
            repetition_penalty: 1.0,
            presence_penalty: 0.0,
            frequency_penalty: 0.0,
            allowed_tokens: None,
            banned_first: Vec::new(),
            banned_runs: Vec::new(),
            no_repeat_ngram_size: 0,
            temperature: 0.0,
            top_k: 0,
            top_p: 1.0,
            min_p: 0.0,
            seed: None,
            logprobs: None,
        }
    }
}

impl SamplingSettings {
    /// Refuses values that are out of range.
    pub fn check(&self, vocab_size: usize) -> Result<()> {
        let ranges = [
            ("repetition_penalty", self.repetition_penalty, f32::MIN_POSITIVE..=f32::MAX),
            ("presence_penalty", self.presence_penalty, f32::MIN..=f32::MAX),
            ("frequency_penalty", self.frequency_penalty, f32::MIN..=f32::MAX),
            ("temperature", self.temperature, 0.0..=f32::MAX),
            ("top_p", self.top_p, 0.0..=1.0),
            ("min_p", self.min_p, 0.0..=1.0),
        ];
        for (name, value, range) in ranges {
            ensure!(range.contains(&value), InvalidArgument, "{name} must be within {range:?}, got {value}");
        }
        for &(token, bias) in &self.logit_bias {
            let is_known = (token as usize) < vocab_size;
            ensure!(is_known, InvalidArgument, "biased token id {token} is outside the vocabulary of {vocab_size}");
            ensure!(bias < f32::INFINITY, InvalidArgument, "the bias of token {token} is {bias}");
        }
        let lists = self.allowed_tokens.iter().chain([&self.banned_first]).chain(&self.banned_runs);
        for &token in lists.flatten() {
            let is_known = (token as usize) < vocab_size;
            ensure!(is_known, InvalidArgument, "token id {token} is outside the vocabulary of {vocab_size}");
        }
        let size = self.no_repeat_ngram_size;
        ensure!(size <= MAX_NGRAM, InvalidArgument, "no_repeat_ngram_size is {size}, but the limit is {MAX_NGRAM}");
        Ok(())
    }
}

/// The log-probabilities at one position, before bias, penalties and temperature.
#[derive(Clone, Debug, PartialEq)]
pub struct Logprobs {
    /// Of the chosen token.
    pub chosen: f32,
    /// The likeliest tokens, likeliest first.
    pub top: Vec<(u32, f32)>,
}

/// Chooses the tokens of one request. Its choices depend on nothing but its settings and the logits that it is given.
pub struct Sampler {
    settings: SamplingSettings,
    kernels: KernelSet,
    random: ChaCha8Rng,
    /// For each token under a penalty, how often the answer has it.
    seen: HashMap<u32, u32>,
    /// The prompt and the answer, if a ban looks back at them.
    history: Vec<u32>,
    generated: usize,
    /// The model's logits, kept for the chosen token's log-probability while the row is changed.
    original: Vec<f32>,
    candidates: Vec<Candidate>,
    weights: Vec<f32>,
    block_sums: Vec<f32>,
}

impl Sampler {
    /// A sampler for the answer to `prompt`. The settings must pass [`SamplingSettings::check`].
    pub fn new(settings: SamplingSettings, prompt: &[u32], kernels: KernelSet) -> Self {
        let penalized = if settings.repetition_penalty == 1.0 { &[] } else { prompt };
        let seen = penalized.iter().map(|&token| (token, 0)).collect();
        let random = ChaCha8Rng::seed_from_u64(settings.seed.unwrap_or_else(rand::random));
        let (original, candidates, weights, block_sums) = Default::default();
        let looks_back = settings.no_repeat_ngram_size > 0 || !settings.banned_runs.is_empty();
        let history = if looks_back { prompt.to_vec() } else { Vec::new() };
        Self { settings, kernels, random, seen, history, generated: 0, original, candidates, weights, block_sums }
    }

    /// Chooses the next token, and overwrites `logits`. `mask` may forbid tokens by setting their logits to `-inf`.
    pub fn sample(
        &mut self,
        logits: &mut [f32],
        mask: impl FnOnce(&mut [f32]) -> Result<()>,
    ) -> Result<(u32, Option<Logprobs>)> {
        // Without a branch, so that it is one vectorized pass.
        let has_nan = logits.iter().fold(false, |found, logit| found | logit.is_nan());
        ensure!(!has_nan, Internal, "the model's logits are NaN: its weights may be corrupt");
        if self.settings.logprobs.is_some() {
            self.original.clear();
            self.original.extend_from_slice(logits);
        }
        self.adjust(logits);
        bans::apply(&self.settings, &self.history, self.generated, logits);
        mask(logits)?;
        let token = self.choose(logits)?;
        self.generated += 1;
        if !self.history.is_empty() {
            self.history.push(token);
        }
        let SamplingSettings { repetition_penalty, presence_penalty, frequency_penalty, .. } = self.settings;
        if (repetition_penalty, presence_penalty, frequency_penalty) != (1.0, 0.0, 0.0) {
            *self.seen.entry(token).or_default() += 1;
        }
        Ok((token, self.settings.logprobs.map(|alternatives| self.logprobs(token, alternatives))))
    }

    fn adjust(&self, logits: &mut [f32]) {
        let SamplingSettings { repetition_penalty, presence_penalty, frequency_penalty, .. } = self.settings;
        for &(token, bias) in &self.settings.logit_bias {
            logits[token as usize] += bias;
        }
        for (&token, &count) in &self.seen {
            let logit = &mut logits[token as usize];
            *logit = if *logit > 0.0 { *logit / repetition_penalty } else { *logit * repetition_penalty };
            if count > 0 {
                *logit -= presence_penalty + frequency_penalty * count as f32;
            }
        }
    }

    fn choose(&mut self, logits: &mut [f32]) -> Result<u32> {
        let SamplingSettings { temperature, top_k, top_p, min_p, .. } = self.settings;
        let is_limited = temperature > 0.0 && (1..logits.len()).contains(&top_k);
        let logits = if is_limited {
            select::largest(self.kernels, logits, top_k, &mut self.candidates);
            self.weights.clear();
            self.weights.extend(self.candidates.iter().map(|candidate| candidate.logit));
            if self.weights.is_empty() { logits } else { &mut self.weights[..] }
        } else {
            logits
        };

        let max = self.kernels.max(logits);
        ensure!(
            max > f32::NEG_INFINITY,
            InvalidArgument,
            "the logit bias, the bans and the grammar leave no token to choose"
        );
        let index = if temperature == 0.0 || max == f32::INFINITY {
            self.kernels.find_at_least(logits, max)
        } else {
            let total = self.kernels.exp_in_place(logits, max, temperature.recip().clamp(1e-30, 1e30));
            draw::nucleus(logits, min_p, (top_p < 1.0).then_some(top_p * total), &mut self.random, &mut self.block_sums)
        };
        let index = index.ok_or_else(|| crate::error!(Internal, "the model's logits are NaN"))?;
        Ok(if is_limited { self.candidates[index].token } else { index as u32 })
    }

    fn logprobs(&mut self, token: u32, alternatives: usize) -> Logprobs {
        let max = self.kernels.max(&self.original);
        let log_total = self.kernels.sum_exp(&self.original, max, 1.0).ln();
        select::largest(self.kernels, &self.original, alternatives, &mut self.candidates);
        self.candidates.sort_unstable_by(Candidate::likeliest_first);
        let top = self.candidates.iter().map(|candidate| (candidate.token, candidate.logit - max - log_total));
        Logprobs { chosen: self.original[token as usize] - max - log_total, top: top.collect() }
    }
}
