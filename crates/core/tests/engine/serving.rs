//! The engine from plain Rust.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use tokenloom_core::tensor::Compute;
use tokenloom_core::transformer::engine::{Delivery, Engine, EngineSettings, Event, FinishReason, Request};
use tokenloom_core::transformer::loader::{LlamaConfig, LoadSettings, random_model};
use tokenloom_core::transformer::sampling::SamplingSettings;
use tokenloom_core::transformer::tokenizer::Prompt;
use tokenloom_core::{ErrorCode, Result};

const VOCAB: usize = 256;

fn engine() -> Engine {
    let config = LlamaConfig {
        vocab_size: VOCAB,
        hidden_size: 32,
        intermediate_size: 64,
        num_hidden_layers: 2,
        num_attention_heads: 2,
        max_position_embeddings: 1024,
        ..LlamaConfig::default()
    };
    let compute = Compute::new(Some(1)).unwrap();
    let model = random_model(&config, 0, &LoadSettings::default(), &compute).unwrap();
    Engine::start(model, compute, &EngineSettings::default()).unwrap()
}

fn request(tokens: usize) -> Request {
    Request { max_new_tokens: Some(tokens), ignore_eos: true, ..Request::new(Prompt::Text("Once upon a time".into())) }
}

#[test]
fn a_stream_joins_to_the_whole_answer() {
    let engine = engine();
    let whole = engine.generate(request(200)).unwrap();
    let chunks = engine.stream(request(200)).unwrap().collect::<Result<Vec<_>>>().unwrap();
    assert_eq!(chunks.iter().map(|chunk| &chunk.text[..]).collect::<String>(), whole.text);
    assert_eq!(chunks.iter().flat_map(|chunk| chunk.tokens.clone()).collect::<Vec<_>>(), whole.tokens);
    let summary = chunks.last().unwrap().summary.unwrap();
    assert_eq!((summary.reason, summary.completion_tokens), (FinishReason::Length, 200));
    assert_eq!(summary.cached_tokens, summary.prompt_tokens - 1);
}

#[test]
fn a_cache_continues_to_the_same_bits() {
    let (engine, ids) = (engine(), Vec::from_iter(0..70));
    let whole = engine.forward(&ids, None).unwrap();
    let mut cache = engine.create_cache();
    engine.forward(&ids[..50], Some(&mut cache)).unwrap();
    cache.truncate(30).unwrap();
    assert_eq!(engine.forward(&ids[30..], Some(&mut cache)).unwrap(), whole[30 * VOCAB..]);
    assert_eq!(cache.len(), 70);
}

#[test]
fn bad_requests_are_refused() {
    let engine = engine();
    let nan = SamplingSettings { temperature: f32::NAN, ..SamplingSettings::default() };
    let cases = [
        (Request::new(Prompt::Ids(vec![])), ErrorCode::InvalidArgument, "empty"),
        (Request::new(Prompt::Ids(vec![300])), ErrorCode::InvalidArgument, "300 is outside the vocabulary of 256"),
        (
            Request::new(Prompt::Ids(vec![1; 1025])),
            ErrorCode::ContextOverflow,
            "1025 tokens, but the context holds 1024",
        ),
        (Request { sampling: nan, ..request(1) }, ErrorCode::InvalidArgument, "temperature"),
    ];
    for (request, code, cause) in cases {
        let error = engine.generate(request).unwrap_err();
        assert!(error.code == code && error.message.contains(cause), "{error:?}");
    }
    assert_eq!((engine.stats().running, engine.stats().waiting), (0, 0));
}

#[test]
fn a_panic_outside_the_forward_pass_fails_open_requests_and_the_engine_goes_on() {
    let engine = engine();
    let expected = engine.generate(request(20)).unwrap().tokens;
    let ((sender, errors), has_panicked) = (mpsc::channel(), AtomicBool::new(false));
    let listener = Arc::new(move |event| match event {
        Event::Chunk(_) if !has_panicked.swap(true, Ordering::Relaxed) => panic!("a faulty listener"),
        Event::Failed(error) => sender.send(error).unwrap(),
        _ => {}
    });
    let _handle = engine.submit(request(900), Delivery::Streamed, listener).unwrap();
    let error = errors.recv().unwrap();
    assert!(error.code == ErrorCode::Internal && error.message.contains("a faulty listener"), "{error:?}");
    assert_eq!(engine.generate(request(20)).unwrap().tokens, expected);
    assert_eq!(engine.stats().kv_blocks_used, 0);
}

#[test]
fn shutting_down_fails_open_and_later_requests() {
    let engine = engine();
    let mut stream = engine.stream(request(900)).unwrap();
    stream.next().unwrap().unwrap();
    engine.shut_down();
    assert_eq!(stream.last().unwrap().unwrap_err().code, ErrorCode::Disposed);
    assert_eq!(engine.generate(request(1)).unwrap_err().code, ErrorCode::Disposed);
    assert_eq!(engine.forward(&[1], None).unwrap_err().code, ErrorCode::Disposed);
}
