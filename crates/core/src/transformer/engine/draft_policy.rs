//! Decides when a draft model pays, from its cost and from how often it has been right.
//!
//! Costs and gains are in plain decode steps of the model that is served.

/// A guess is classed by the probability that the draft gives it, in fifths. These are the chances that it is right,
/// before any was tried.
const PRIOR_HIT_RATES: [f32; 5] = [0.45, 0.65, 0.85, 0.95, 0.98];
const LEARNING_RATE: f32 = 0.08;
/// The share of each step that may be spent on trying a draft that has been of no use.
const TRIAL_SHARE: f32 = 0.01;
/// A prompt token costs this share of a decode step, in a model of the same size.
const PROMPT_TOKEN_COST: f32 = 0.12;
/// How many more tokens an answer is expected to have, at most.
const HORIZON: usize = 400;

/// The sizes that set a model's speed.
#[derive(Clone, Copy)]
pub(super) struct Size {
    pub bytes: usize,
    pub parameters: u64,
}

pub(super) struct DraftPolicy {
    /// One pass of the draft. Decoding is bound by memory.
    pass_cost: f32,
    /// One token that the draft has yet to read. That is bound by arithmetic.
    catch_up_cost: f32,
    /// One more token in a step of the served model.
    token_cost: f32,
    hit_rates: [f32; PRIOR_HIT_RATES.len()],
    mean_hit_rate: f32,
    /// What trials may spend.
    savings: f32,
}

impl DraftPolicy {
    pub fn new(model: Size, draft: Size) -> Self {
        let is_quantized = (model.bytes as f32) < 1.5 * model.parameters as f32;
        let token_cost = if is_quantized { 0.2 } else { 0.08 };
        Self {
            pass_cost: draft.bytes as f32 / model.bytes as f32,
            catch_up_cost: PROMPT_TOKEN_COST * draft.parameters as f32 / model.parameters as f32
                * if is_quantized { 2.0 } else { 1.0 },
            token_cost,
            hit_rates: PRIOR_HIT_RATES,
            mean_hit_rate: 0.8,
            savings: 0.0,
        }
    }

    /// The class of a guess.
    pub fn class_of(probability: f32) -> usize {
        ((probability * PRIOR_HIT_RATES.len() as f32) as usize).min(PRIOR_HIT_RATES.len() - 1)
    }

    pub fn hit_rate(&self, class: usize) -> f32 {
        self.hit_rates[class]
    }

    pub fn learn(&mut self, class: usize, is_hit: bool) {
        for rate in [&mut self.hit_rates[class], &mut self.mean_hit_rate] {
            *rate += (f32::from(is_hit) - *rate) * LEARNING_RATE;
        }
        self.savings +=
            f32::from(is_hit && self.mean_hit_rate < self.pass_cost + self.token_cost) * self.pass_cost.min(0.5);
    }

    /// Notes a decode step.
    pub fn tick(&mut self) {
        self.savings += TRIAL_SHARE;
    }

    /// What one more token for each of `sequences` sequences adds to their step.
    fn verification_cost(&self, sequences: usize) -> f32 {
        sequences as f32 * self.token_cost / (1.0 + (sequences - 1) as f32 * self.token_cost)
    }

    /// Whether to guess for a sequence of which the draft has `unread` tokens to read, and that may grow by `room`.
    pub fn begins(&mut self, sequences: usize, unread: usize, room: usize) -> bool {
        let (cost, catch_up) = (self.pass_cost + self.verification_cost(sequences), unread as f32 * self.catch_up_cost);
        let gain_per_token = (self.mean_hit_rate - cost) / (1.0 + self.mean_hit_rate);
        if gain_per_token > 0.0 {
            return gain_per_token * room.min(HORIZON) as f32 > catch_up;
        }
        let is_trial = cost < 1.0 && self.savings >= cost + catch_up;
        self.savings -= if is_trial { cost + catch_up } else { 0.0 };
        is_trial
    }

    /// Whether to verify a guess, if it and all before it are right with this `chance`.
    pub fn verifies(&self, sequences: usize, chance: f32) -> bool {
        chance > self.verification_cost(sequences)
    }

    /// Whether to make one more guess. It must beat the guesses of a fresh round, which are likelier to count.
    pub fn goes_on(&self, sequences: usize, chance: f32) -> bool {
        let cost = self.pass_cost + self.verification_cost(sequences);
        let pace = ((1.0 + self.mean_hit_rate) / (1.0 + cost)).max(1.0);
        chance * self.mean_hit_rate > cost * pace
    }
}
