//! What would not scale to more cores: `cargo run --release --example scaling MODEL...`
//!
//! A step is cut up as for 32 threads and run on one, with each parallel loop timed.

use std::path::Path;
use std::time::Instant;

use tokenloom_core::Result;
use tokenloom_core::tensor::{Compute, LoopLog};
use tokenloom_core::transformer::engine::{Engine, EngineSettings, Request};
use tokenloom_core::transformer::loader::{LoadSettings, load};
use tokenloom_core::transformer::tokenizer::Prompt;

const THREADS: usize = 32;
const ESTIMATED_CORES: usize = 16;
/// What starting and ending a loop is assumed to cost on that many cores, in seconds.
const LOOP_COST: f64 = 2e-6;

/// Prints a row for the work since `start`, and empties the log.
fn report(name: &str, log: &LoopLog, start: Instant) {
    let (loops, total) = (std::mem::take(&mut *log.lock().unwrap()), start.elapsed().as_secs_f64());
    let loops = || loops.iter().filter(|(tasks, _)| *tasks > 1).map(|(tasks, time)| (*tasks, time.as_secs_f64()));
    let serial = total - loops().map(|(_, time)| time).sum::<f64>();
    let narrow: f64 = loops().filter(|(tasks, _)| *tasks < THREADS).map(|(_, time)| time).sum();
    let spread = loops().map(|(tasks, time)| time * tasks.div_ceil(ESTIMATED_CORES) as f64 / tasks as f64 + LOOP_COST);
    let gain = total / (serial + spread.sum::<f64>());
    println!("| {name} | {:.1}% | {:.1}% | {gain:.1}x |", 100.0 * serial / total, 100.0 * narrow / total);
}

fn measure(path: &Path) -> Result<()> {
    let model = load(path, &LoadSettings::default(), &Compute::new(None)?, &|_, _, _| true)?;
    let (log, name) = (LoopLog::default(), path.file_stem().unwrap_or_default().display());
    let compute = Compute::new(Some(THREADS))?.logging_to(log.clone());
    let engine = Engine::start(model, compute, &EngineSettings { prefix_cache: false, ..Default::default() })?;
    let request = |new_tokens| Request {
        max_new_tokens: Some(new_tokens),
        ignore_eos: true,
        speculate: false,
        ..Request::new(Prompt::Ids((0..512).map(|index| 300 + index * 7919 % 20_000).collect()))
    };
    // The first request pays for fresh memory.
    engine.generate(request(1))?;
    log.lock().unwrap().clear();

    let (start, mut stream) = (Instant::now(), engine.stream(request(49))?);
    stream.next().transpose()?;
    report(&format!("{name} | Prompt of 512"), &log, start);
    let start = Instant::now();
    stream.try_for_each(|chunk| chunk.map(drop))?;
    report(" | One stream after it", &log, start);
    Ok(())
}

fn main() -> Result<()> {
    println!(
        "| Model | Work | On one thread | In loops of under {THREADS} tasks | Estimate: {ESTIMATED_CORES} cores against one |"
    );
    println!("| --- | --- | --- | --- | --- |");
    std::env::args_os().skip(1).try_for_each(|path| measure(Path::new(&path)))
}
