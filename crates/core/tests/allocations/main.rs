//! A steady decode step allocates no tensor memory. The allocator is the process's, so this test has a binary to itself.
#![allow(unsafe_code, reason = "a counting allocator")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokenloom_core::tensor::{Compute, Quantize};
use tokenloom_core::transformer::engine::{Engine, EngineSettings, Request, UNREAD_TOKENS};
use tokenloom_core::transformer::loader::{LlamaConfig, LoadSettings, random_model};
use tokenloom_core::transformer::sampling::SamplingSettings;
use tokenloom_core::transformer::tokenizer::Prompt;

static BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const HIDDEN: usize = 512;
const STEPS: usize = 200;

/// The bytes allocated by all threads for each step in the middle of a stream, once a first stream has warmed up.
fn bytes_per_step(quantize: Option<Quantize>, sampling: &SamplingSettings) -> usize {
    let config = LlamaConfig {
        vocab_size: 1024,
        hidden_size: HIDDEN,
        intermediate_size: HIDDEN,
        num_hidden_layers: 1,
        num_attention_heads: 8,
        num_key_value_heads: Some(4),
        max_position_embeddings: 512,
        ..LlamaConfig::default()
    };
    let compute = Compute::new(Some(2)).unwrap();
    let model = random_model(&config, 0, &LoadSettings { quantize, ..LoadSettings::default() }, &compute).unwrap();
    let engine = Engine::start(model, compute, &EngineSettings { prefix_cache: false, ..Default::default() }).unwrap();
    let request = || Request {
        max_new_tokens: Some(10 + STEPS + 2 * UNREAD_TOKENS),
        sampling: sampling.clone(),
        ignore_eos: true,
        speculate: false,
        ..Request::new(Prompt::Ids(vec![1, 2, 3]))
    };
    engine.generate(request()).unwrap();

    let mut stream = engine.stream(request()).unwrap();
    stream.nth(10).unwrap().unwrap();
    let (bytes, steps) = (BYTES.load(Relaxed), engine.stats().steps);
    stream.nth(STEPS).unwrap().unwrap();
    (BYTES.load(Relaxed) - bytes) / (engine.stats().steps - steps) as usize
}

#[test]
fn a_decode_step_allocates_less_than_one_row_of_any_tensor() {
    let sampled = SamplingSettings { temperature: 0.8, top_k: 40, top_p: 0.9, seed: Some(1), ..Default::default() };
    for (quantize, sampling) in [(None, SamplingSettings::default()), (Some(Quantize::Int4), sampled)] {
        // What is left is the batch's description and the chunk for the reader. The smallest row, as int8, has `HIDDEN` bytes.
        let bytes = bytes_per_step(quantize, &sampling);
        println!("{quantize:?}: {bytes} bytes for each step");
        assert!(bytes < HIDDEN, "{quantize:?}: {bytes} bytes for each step");
    }
}
