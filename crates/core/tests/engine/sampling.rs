//! The sampler against the distributions of `transformers` (scripts/oracle/sampling.py).

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde::Deserialize;
use tokenloom_core::ErrorCode;
use tokenloom_core::tensor::KernelSet;
use tokenloom_core::transformer::sampling::{Logprobs, Sampler, SamplingSettings};

#[derive(Deserialize)]
struct Fixture {
    logits: Vec<f32>,
    logprobs: Vec<f32>,
    prompt: Vec<u32>,
    cases: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    temperature: f32,
    top_k: Option<usize>,
    top_p: Option<f32>,
    min_p: Option<f32>,
    repetition_penalty: Option<f32>,
    logit_bias: Option<Vec<(u32, f32)>>,
    probabilities: Vec<f64>,
}

fn fixture() -> Fixture {
    serde_json::from_str(include_str!("../../../../__test__/fixtures/sampling/distributions.json")).unwrap()
}

fn sampler(settings: SamplingSettings, prompt: &[u32]) -> Sampler {
    Sampler::new(settings, prompt, KernelSet::detect().unwrap())
}

fn draw(sampler: &mut Sampler, logits: &[f32]) -> (u32, Option<Logprobs>) {
    sampler.sample(&mut logits.to_vec(), |_| Ok(())).unwrap()
}

#[test]
fn one_nan_among_the_logits_is_an_error() {
    for (place, temperature) in [(0, 0.0), (40, 0.0), (66, 1.0)] {
        let mut logits = [1.0; 67];
        logits[place] = f32::NAN;
        let mut sampler = sampler(SamplingSettings { temperature, ..SamplingSettings::default() }, &[]);
        assert!(sampler.sample(&mut logits, |_| Ok(())).unwrap_err().message.contains("NaN"));
    }
}

#[test]
fn draws_follow_the_reference_distributions() {
    const DRAWS: u64 = 10_000;
    let Fixture { logits, prompt, cases, .. } = fixture();
    for (number, case) in cases.into_iter().enumerate() {
        let settings = SamplingSettings {
            temperature: case.temperature,
            top_k: case.top_k.unwrap_or(0),
            top_p: case.top_p.unwrap_or(1.0),
            min_p: case.min_p.unwrap_or(0.0),
            repetition_penalty: case.repetition_penalty.unwrap_or(1.0),
            logit_bias: case.logit_bias.unwrap_or_default(),
            ..SamplingSettings::default()
        };
        let mut counts = vec![0.0; logits.len()];
        for seed in 0..DRAWS {
            let mut sampler = sampler(SamplingSettings { seed: Some(seed), ..settings.clone() }, &prompt);
            counts[draw(&mut sampler, &logits).0 as usize] += 1.0;
        }
        for (token, (count, probability)) in counts.into_iter().zip(case.probabilities).enumerate() {
            // Five standard deviations, and two draws of slack for rare tokens. A filtered token never comes.
            let expected = probability * DRAWS as f64;
            let slack = if probability == 0.0 { 0.0 } else { 5.0 * expected.sqrt() + 2.0 };
            assert!((count - expected).abs() <= slack, "case {number}, token {token}: {count} for {expected}");
        }
    }
}

#[test]
fn logprobs_are_the_reference_s_before_bias_penalties_and_temperature() {
    let Fixture { logits, logprobs, prompt, .. } = fixture();
    for kernels in KernelSet::available() {
        let settings = SamplingSettings {
            logprobs: Some(20),
            temperature: 0.3,
            repetition_penalty: 2.0,
            logit_bias: vec![(5, 100.0)],
            ..SamplingSettings::default()
        };
        let (token, reported) = draw(&mut Sampler::new(settings, &prompt, kernels), &logits);
        let Logprobs { chosen, top } = reported.unwrap();
        assert_eq!((token, top.len()), (5, 20));
        for (token, logprob) in top.into_iter().chain([(token, chosen)]) {
            assert!((logprob - logprobs[token as usize]).abs() < 1e-5, "token {token}: {logprob}");
        }
    }
}

#[test]
fn alternatives_are_those_of_a_full_sort_with_ties_to_the_lower_id() {
    let random = &mut SmallRng::seed_from_u64(1);
    for _ in 0..300 {
        let (len, levels, count) =
            (random.random_range(1..300), random.random_range(1..400), random.random_range(0..40));
        let logits: Vec<_> = (0..len).map(|_| random.random_range(0..levels) as f32 / 8.0 - 20.0).collect();
        let mut sorted: Vec<u32> = (0..len).collect();
        sorted.sort_by(|a, b| logits[*b as usize].total_cmp(&logits[*a as usize]));
        let settings = SamplingSettings { logprobs: Some(count), ..SamplingSettings::default() };
        let (token, logprobs) = draw(&mut sampler(settings, &[]), &logits);
        assert_eq!(token, sorted[0]);
        sorted.truncate(count);
        assert_eq!(Vec::from_iter(logprobs.unwrap().top.into_iter().map(|(token, _)| token)), sorted);
    }
}

/// OpenAI's formula: `logit - count * frequency - (count > 0) * presence`, counting the answer alone.
#[test]
fn presence_and_frequency_penalties_count_the_answer_only() {
    let answer = |presence_penalty, frequency_penalty| {
        let settings = SamplingSettings { presence_penalty, frequency_penalty, ..SamplingSettings::default() };
        let mut sampler = sampler(settings, &[0, 0, 0]);
        [(); 6].map(|()| draw(&mut sampler, &[3.0, 1.9, 0.5]).0)
    };
    assert_eq!(answer(2.0, 0.0), [0, 1, 0, 0, 0, 0]);
    assert_eq!(answer(0.0, 1.0), [0, 0, 1, 0, 1, 2]);
}

#[test]
fn extreme_settings_still_choose_an_allowed_token() {
    let logits = [f32::NEG_INFINITY, 1.0, 3.0, f32::NEG_INFINITY];
    let base = SamplingSettings { temperature: 1.0, ..SamplingSettings::default() };
    let greedy_in_effect = [
        SamplingSettings { temperature: 1e-44, ..base.clone() },
        SamplingSettings { top_p: 0.0, ..base.clone() },
        SamplingSettings { min_p: 1.0, ..base.clone() },
        SamplingSettings { top_k: 1, ..base.clone() },
    ];
    for settings in greedy_in_effect {
        let mut sampler = sampler(settings, &[]);
        assert_eq!([(); 50].map(|()| draw(&mut sampler, &logits).0), [2; 50]);
    }
    let mut hottest = sampler(SamplingSettings { temperature: f32::MAX, top_k: 1000, ..base }, &[]);
    let drawn: std::collections::BTreeSet<_> = (0..100).map(|_| draw(&mut hottest, &logits).0).collect();
    assert_eq!(Vec::from_iter(drawn), [1, 2]);
}

#[test]
fn a_row_with_nothing_to_choose_is_an_error() {
    for (temperature, top_k) in [(0.0, 0), (1.0, 0), (1.0, 5)] {
        for (logit, code) in [(f32::NEG_INFINITY, ErrorCode::InvalidArgument), (f32::NAN, ErrorCode::Internal)] {
            let mut sampler = sampler(SamplingSettings { temperature, top_k, ..SamplingSettings::default() }, &[]);
            assert_eq!(sampler.sample(&mut [logit; 40], |_| Ok(())).unwrap_err().code, code);
        }
    }
}
