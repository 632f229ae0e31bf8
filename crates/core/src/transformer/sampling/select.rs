//! The largest logits of a row, in one vectorized pass.

use std::cmp::Ordering;

use crate::tensor::KernelSet;

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub token: u32,
    pub logit: f32,
}

impl Candidate {
    pub fn likeliest_first(&self, other: &Self) -> Ordering {
        other.logit.total_cmp(&self.logit).then(self.token.cmp(&other.token))
    }
}

/// Fills `kept` with the `count` largest logits above `-inf`, in no order. Among equals the lower id wins.
///
/// Whenever there are twice enough candidates, the worse half goes and the bar rises. Few logits then pass it.
pub(super) fn largest(kernels: KernelSet, logits: &[f32], count: usize, kept: &mut Vec<Candidate>) {
    kept.clear();
    if count == 0 {
        return;
    }
    let prune = |kept: &mut Vec<Candidate>| {
        let worst = kept.select_nth_unstable_by(count - 1, Candidate::likeliest_first).1.logit;
        kept.truncate(count);
        worst
    };
    let (mut bar, mut next) = (f32::MIN, 0);
    while let Some(offset) = kernels.find_at_least(&logits[next..], bar) {
        next += offset + 1;
        kept.push(Candidate { token: next as u32 - 1, logit: logits[next - 1] });
        if kept.len() / 2 >= count {
            bar = prune(kept).next_up();
        }
    }
    if kept.len() > count {
        prune(kept);
    }
}
