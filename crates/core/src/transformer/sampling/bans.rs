//! Tokens that are ruled out by the tokens before them.

use super::SamplingSettings;

/// Sets to minus infinity the logit of each token that may not follow `history`, of which the last `generated` are
/// the answer.
pub(super) fn apply(settings: &SamplingSettings, history: &[u32], generated: usize, logits: &mut [f32]) {
    if let Some(allowed) = &settings.allowed_tokens {
        let kept: Vec<f32> = allowed.iter().map(|&token| logits[token as usize]).collect();
        logits.fill(f32::NEG_INFINITY);
        allowed.iter().zip(kept).for_each(|(&token, logit)| logits[token as usize] = logit);
    }
    let mut ban = |token: u32| logits[token as usize] = f32::NEG_INFINITY;
    if generated == 0 {
        settings.banned_first.iter().copied().for_each(&mut ban);
    }
    let size = settings.no_repeat_ngram_size;
    let ngrams = (size > 0).then(|| history.windows(size)).into_iter().flatten();
    for run in settings.banned_runs.iter().map(Vec::as_slice).chain(ngrams) {
        if let Some((&last, start)) = run.split_last()
            && history.ends_with(start)
        {
            ban(last);
        }
    }
}
