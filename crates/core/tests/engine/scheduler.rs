//! Admission, preemption, prefix reuse and page accounting, on the fake model.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokenloom_core::tensor::AttentionPattern;
use tokenloom_core::transformer::engine::Limits;

use crate::fake_model::{LIMITS, Simulation, Style, window};

const FULL: &[AttentionPattern] = &[AttentionPattern::CAUSAL];

fn prompt(first: u32, len: u32) -> Vec<u32> {
    (first..first + len).collect()
}

fn tokens_run(steps: &[Vec<(u64, usize)>]) -> usize {
    steps.iter().flatten().map(|(_, tokens)| tokens).sum()
}

#[test]
fn any_mix_of_requests_gives_the_solo_answers_and_returns_every_page() {
    let blocks_pattern = AttentionPattern { blocks: Some((24, 2)), ..AttentionPattern::CAUSAL };
    let models: [&[AttentionPattern]; 6] = [
        FULL,
        &[window(40, 0)],
        &[window(33, 4)],
        &[window(1, 0)],
        &[window(64, 0), AttentionPattern::CAUSAL],
        &[blocks_pattern, window(8, 40)],
    ];
    for seed in 0..600 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let (patterns, blocks) = (models[seed as usize % models.len()], random.random_range(1..14));
        // The second half has a recurrent state too, and now and then nothing else.
        let state_bytes = if seed < 300 { 0 } else { random.random_range(1..5) };
        let patterns = if state_bytes > 0 && seed % 7 == 0 { &[] } else { patterns };
        let limits = Limits {
            whole_prompts: false,
            snapshot_interval: 64,
            max_sequences: random.random_range(1..6),
            prefill_tokens: random.random_range(1..100),
            prefill_tokens_beside_decodes: random.random_range(1..40),
            scored_rows: random.random_range(1..40),
            prefix_cache: random.random_bool(0.8),
            long_rope_after: random.random_bool(0.3).then(|| random.random_range(10..100)),
        };
        let mut simulation = Simulation::with_state(patterns, state_bytes, blocks, limits);
        simulation.style = Style::Repetitive(12);
        let capacity = simulation.scheduler.blocks().capacity(200);
        let (mut expected, mut texts) = (BTreeMap::new(), vec![vec![1]]);
        for id in 0..30 {
            // Prompts branch off earlier prompts and answers, at any token.
            let mut tokens = texts.choose(random).unwrap().clone();
            tokens.truncate(random.random_range(1..=tokens.len() + 20));
            tokens.extend((0..random.random_range(0..50)).map(|_| random.random_range(0..20)));
            tokens.truncate(capacity);
            if random.random_bool(0.2) {
                simulation.score(id, &tokens, random.random_range(0..tokens.len()), random.random_range(0..2));
            } else {
                let new_tokens = random.random_range(1..=(capacity + 1 - tokens.len()).min(70));
                let history_end = random.random_bool(0.5).then(|| random.random_range(0..=tokens.len()));
                simulation.chat(id, &tokens, history_end, new_tokens, random.random());
                tokens = simulation.style.solo(&tokens, new_tokens, limits.long_rope_after);
            }
            expected.insert(id, tokens.clone());
            texts.push(tokens);
            for _ in 0..random.random_range(0..20) {
                let victim = random.random_range(id.saturating_sub(6)..=id);
                match random.random_range(0..40) {
                    0 if simulation.cancel(victim) => drop(expected.remove(&victim)),
                    1..=4 => simulation.pause(victim, random.random()),
                    5 => {
                        assert!(simulation.scheduler.plan().is_empty());
                        simulation.scheduler.abandon();
                    }
                    6 => simulation.break_off(),
                    _ => assert!(simulation.step().len() <= limits.max_sequences),
                }
            }
        }

        simulation.drain();
        assert!(simulation.scheduler.sequences().all(|sequence| sequence.paused), "seed {seed}: one is stuck");
        simulation.scheduler.sequences().for_each(|sequence| sequence.paused = false);
        simulation.drain();
        let answers: BTreeMap<_, _> = simulation.finished.iter().map(|(id, done)| (*id, done.tokens.clone())).collect();
        assert_eq!(answers, expected, "seed {seed}");
        (0..2).for_each(|cache| simulation.scheduler.forget(cache));
        assert_eq!(simulation.scheduler.blocks().blocks_used(), 0, "seed {seed}");
        let budget = simulation.scheduler.blocks().available();
        assert!(simulation.scheduler.blocks().store().peak_bytes <= budget, "seed {seed}");
    }
}

#[test]
fn a_long_prompt_is_prefilled_in_chunks_beside_a_decode() {
    let mut simulation = Simulation::new(FULL, 100, LIMITS);
    simulation.generate(0, &prompt(0, 4), 50, false);
    simulation.step();
    simulation.generate(1, &prompt(100, 160), 1, false);
    assert_eq!(simulation.drain()[..10], vec![vec![(0, 1), (1, 16)]; 10]);
}

#[test]
fn a_short_prompt_does_not_wait_for_a_long_one_which_still_advances() {
    let mut simulation = Simulation::new(FULL, 100, LIMITS);
    simulation.generate(0, &prompt(0, 1000), 1, false);
    simulation.generate(1, &prompt(2000, 10), 1, false);
    assert_eq!(simulation.step(), [(0, 118), (1, 10)]);
    simulation.generate(2, &prompt(3000, 200), 1, false);
    assert_eq!(simulation.step(), [(0, 64), (2, 64)]);
}

#[test]
fn the_youngest_is_preempted_and_resumes() {
    let mut simulation = Simulation::new(FULL, 3, Limits { prefix_cache: false, ..LIMITS });
    simulation.generate(0, &prompt(0, 30), 40, false);
    simulation.generate(1, &prompt(100, 30), 40, false);
    let steps = simulation.drain();
    assert_eq!(steps[2..4], [vec![(0, 1), (1, 1)], vec![(0, 1)]]);
    assert_eq!(steps[40], [(1, 33)]);
    assert_eq!(simulation.finished[&1].tokens, Style::Novel.solo(&prompt(100, 30), 40, None));
}

#[test]
fn the_next_turn_of_a_chat_pays_for_its_new_tokens_only() {
    for patterns in [FULL, &[window(40, 0), AttentionPattern::CAUSAL]] {
        let mut simulation = Simulation::new(patterns, 100, LIMITS);
        simulation.generate(0, &prompt(0, 150), 21, false);
        simulation.drain();
        let next_turn = [simulation.finished[&0].tokens.clone(), prompt(500, 9)].concat();
        simulation.generate(1, &next_turn, 1, false);
        // The last token of an answer was chosen, but never run.
        assert_eq!(simulation.drain(), [[(1, 10)]]);
        simulation.generate(2, &[prompt(0, 75), prompt(900, 5)].concat(), 1, false);
        simulation.drain();
        assert_eq!([1, 2].map(|id| simulation.finished[&id].cached_tokens), [170, 75]);
    }
}

#[test]
fn requests_that_arrive_together_compute_their_common_prefix_once() {
    let mut simulation = Simulation::new(FULL, 14, LIMITS);
    for id in 0..4 {
        simulation.generate(id, &[prompt(0, 320), prompt(1000 * (id as u32 + 1), 5)].concat(), 3, false);
    }
    let steps = simulation.drain();
    assert_eq!(tokens_run(&steps), 320 + 4 * (5 + 2));
    assert!(steps.iter().any(|step| step.len() == 4), "shared pages count once against the pool");
}

#[test]
fn the_least_recently_used_prefix_is_evicted() {
    let mut simulation = Simulation::new(FULL, 8, LIMITS);
    for (id, first) in (0..).zip([0, 100, 0, 200, 0, 100]) {
        simulation.generate(id, &prompt(first, 96), 1, false);
        simulation.drain();
    }
    let cached: Vec<_> = simulation.finished.values().map(|done| done.cached_tokens).collect();
    // The second prompt loses its last page to the fourth, and its middle one to the copy that the fifth writes to.
    assert_eq!(cached, [0, 0, 95, 0, 95, 32]);
}

#[test]
fn a_window_bounds_the_pages_held_and_those_cached() {
    let mut simulation = Simulation::new(&[window(64, 4)], 1000, LIMITS);
    simulation.generate(0, &prompt(0, 10), 3000, false);
    while !simulation.step().is_empty() {
        assert!(simulation.scheduler.blocks().blocks_used() <= 4);
    }
    assert_eq!(simulation.scheduler.blocks().store().peak_bytes, 4);
}

#[test]
fn a_paused_sequence_gives_up_its_place_and_its_pages() {
    let mut simulation = Simulation::new(FULL, 2, Limits { max_sequences: 1, ..LIMITS });
    simulation.generate(0, &prompt(0, 40), 10, false);
    simulation.step();
    simulation.pause(0, true);
    simulation.generate(1, &prompt(100, 60), 4, false);
    assert_eq!(simulation.drain(), [[(1, 60)], [(1, 1)], [(1, 1)], [(1, 1)]]);
    simulation.pause(0, false);
    simulation.drain();
    assert_eq!(simulation.finished[&0].tokens, Style::Novel.solo(&prompt(0, 40), 10, None));
}

#[test]
fn drafts_save_steps_on_repeats_and_cost_next_to_nothing_elsewhere() {
    let run = |style| {
        let mut simulation = Simulation::new(FULL, 100, LIMITS);
        simulation.style = style;
        simulation.generate(0, &prompt(0, 7), 1000, true);
        let steps = simulation.drain();
        (steps.len(), tokens_run(&steps) - (7 + 999))
    };
    let (steps, _) = run(Style::Repetitive(u64::MAX));
    assert!(steps < 100, "{steps} steps");
    assert_eq!(run(Style::Novel), (1000, 0));
    // Twenty tokens in random order: short matches abound, and predict nothing.
    let (_, wasted) = run(Style::Repetitive(1));
    assert!(wasted < 50, "{wasted} wasted tokens");
}

#[test]
fn a_cache_keeps_its_pages_until_they_are_needed() {
    let mut simulation = Simulation::new(FULL, 3, LIMITS);
    simulation.score(0, &prompt(0, 50), 0, 7);
    assert_eq!(simulation.drain(), [[(0, 24)], [(0, 24)], [(0, 2)]]);
    simulation.score(1, &[prompt(0, 40), prompt(500, 3)].concat(), 40, 7);
    assert_eq!(simulation.drain(), [[(1, 3)]]);
    simulation.generate(2, &prompt(100, 90), 1, false);
    simulation.drain();
    simulation.score(3, &prompt(0, 41), 40, 7);
    assert_eq!(simulation.drain(), [[(3, 41)]]);
}

#[test]
fn a_failed_allocation_ends_only_the_sequence_that_asked() {
    let mut simulation = Simulation::new(FULL, 100, LIMITS);
    simulation.generate(0, &prompt(0, 4), 10, false);
    simulation.generate(1, &prompt(100, 30), 10, false);
    simulation.step();
    simulation.scheduler.blocks().store().is_exhausted = true;
    simulation.generate(2, &prompt(200, 4), 10, false);
    simulation.drain();
    assert_eq!((simulation.failed, Vec::from_iter(simulation.finished.into_keys())), (vec![2, 1], vec![0]));
    assert_eq!(simulation.scheduler.blocks().blocks_used(), 0);
}

fn hybrid() -> Simulation {
    Simulation::with_state(FULL, 10, 1000, LIMITS)
}

#[test]
fn a_hybrid_resumes_after_its_answer_or_where_the_template_rewrites_it() {
    let mut simulation = hybrid();
    simulation.chat(0, &prompt(0, 150), Some(146), 21, false);
    assert_eq!(simulation.drain().len(), 2 + 20, "a snapshot costs no step");
    let kept = [simulation.finished[&0].tokens.clone(), prompt(500, 9)].concat();
    let rewritten = [prompt(0, 148), prompt(700, 30)].concat();
    simulation.generate(1, &kept, 1, false);
    simulation.generate(2, &rewritten, 1, false);
    simulation.drain();
    assert_eq!([1, 2].map(|id| simulation.finished[&id].cached_tokens), [170, 146]);
}

#[test]
fn a_hybrid_reuses_a_system_prompt_from_the_second_chat_on() {
    let mut simulation = hybrid();
    for id in 0..2 {
        // Token 0 opens each turn.
        let tokens = [prompt(0, 200), vec![0], prompt(1000 * (id + 1), 20), vec![0, 1]].concat();
        simulation.chat(id.into(), &tokens, Some(221), 2, false);
        simulation.drain();
    }
    assert_eq!(simulation.finished[&1].cached_tokens, 200);
}

#[test]
fn a_hybrid_takes_snapshots_at_intervals_and_where_prompts_part() {
    let mut simulation = hybrid();
    for id in 0..3 {
        simulation.generate(id.into(), &[prompt(0, 300), prompt(1000 * (id + 1), 5)].concat(), 2, false);
        simulation.drain();
    }
    assert_eq!([0, 1, 2].map(|id| simulation.finished[&id].cached_tokens), [0, 256, 300]);
}

#[test]
fn hybrid_requests_that_arrive_together_compute_their_common_pages_once() {
    let mut simulation = hybrid();
    for id in 0..4 {
        simulation.generate(id, &[prompt(0, 200), prompt(1000 * (id as u32 + 1), 5)].concat(), 1, false);
    }
    assert_eq!(tokens_run(&simulation.drain()), 192 + 4 * 13);
}

#[test]
fn whole_prompts_are_never_cut() {
    let mut simulation = Simulation::new(&[], 0, Limits { whole_prompts: true, ..LIMITS });
    for (id, len) in (0..).zip([100, 300, 20, 50]) {
        simulation.score(id, &prompt(0, len), 0, id);
    }
    assert_eq!(simulation.drain(), [vec![(0, 100), (2, 20)], vec![(1, 300)], vec![(3, 50)]]);
}
