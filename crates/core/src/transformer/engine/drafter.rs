//! Guesses the next tokens from the context: what followed the last time that the text ended as it does now.

/// The most tokens in one draft.
const MAX_DRAFT: usize = 15;
/// Matches are measured up to this length.
const MAX_MATCH: usize = 16;
/// Matches are looked for among this many last tokens.
const MAX_DISTANCE: usize = 1 << 15;
/// How often a guess is right before any was tried, after a match of 1, 2-3, 4-7, 8-15 and 16 tokens.
const PRIOR_HIT_RATES: [f32; 5] = [0.1, 0.25, 0.55, 0.85, 0.93];
/// The weight of the newest outcome in a hit rate.
const LEARNING_RATE: f32 = 0.15;
/// The cost of one more token in a step, as a share of a step of one token. It is about twice the real cost on
/// quantized weights, so that only drafts that clearly pay are made.
const TOKEN_COST: f32 = 0.3;

/// An earlier place where the text ended as it does now.
#[derive(Clone, Copy)]
struct Match {
    /// The position of the token that followed.
    next: usize,
    len: usize,
}

/// The drafts of one sequence.
///
/// Every guess is scored against the token that then comes, whether or not it was drafted. So the drafter backs off
/// and returns without spending a single pass on finding out.
pub(super) struct Drafter {
    hit_rates: [f32; PRIOR_HIT_RATES.len()],
    current: Option<Match>,
}

fn class_of(match_len: usize) -> usize {
    match_len.min(MAX_MATCH).ilog2() as usize
}

impl Drafter {
    pub fn new() -> Self {
        Self { hit_rates: PRIOR_HIT_RATES, current: None }
    }

    /// Takes note of the last of `tokens`, which is new.
    pub fn observe(&mut self, tokens: &[u32]) {
        if let Some(Match { next, len }) = self.current {
            let is_hit = tokens.last() == tokens.get(next);
            let rate = &mut self.hit_rates[class_of(len)];
            *rate += (f32::from(is_hit) - *rate) * LEARNING_RATE;
            if is_hit && len >= MAX_MATCH {
                self.current = Some(Match { next: next + 1, len });
                return;
            }
        }
        self.current = longest_match(tokens);
    }

    /// How many tokens are likely enough to pay for their place in a step of `sequences` sequences.
    pub fn worthwhile(&self, sequences: usize) -> usize {
        let Some(Match { len, .. }) = self.current else { return 0 };
        // A drafted token slows every sequence of the step, and can only help one.
        let break_even = sequences as f32 * TOKEN_COST / (1.0 + (sequences - 1) as f32 * TOKEN_COST);
        let mut chance = 1.0;
        let pays = |index: &usize| {
            chance *= self.hit_rates[class_of(len + index)];
            chance > break_even
        };
        (0..MAX_DRAFT).take_while(pays).count()
    }

    /// Appends `count` guesses. They may repeat one another, as in a run of one token.
    pub fn draft(&self, tokens: &mut Vec<u32>, count: usize) {
        let Some(Match { next, .. }) = self.current else { return };
        for position in next..next + count {
            tokens.push(tokens[position]);
        }
    }
}

/// The longest match, and of those the latest.
fn longest_match(tokens: &[u32]) -> Option<Match> {
    let (last, earlier) = tokens.split_last()?;
    let mut best: Option<Match> = None;
    for (position, _) in earlier.iter().enumerate().rev().take(MAX_DISTANCE).filter(|(_, token)| *token == last) {
        let pairs = tokens[..=position].iter().rev().zip(tokens.iter().rev());
        let len = pairs.take(MAX_MATCH).take_while(|(a, b)| a == b).count();
        if best.is_none_or(|best| len > best.len) {
            best = Some(Match { next: position + 1, len });
        }
        if len == MAX_MATCH {
            break;
        }
    }
    best
}
