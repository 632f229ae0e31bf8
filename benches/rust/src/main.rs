//! The Rust side of the benchmarks. The scripts in `benches/languages` run it, and read its JSON.
//!
//! Each line of input is a [`Command`], and gets one line of output. A script can so take turns with this process.

mod inputs;
mod original;
mod ours;
mod scratch;

use std::error::Error;
use std::hint::black_box;
use std::path::PathBuf;
use std::time::Instant;

use inputs::Sizes;
use serde::Deserialize;
use serde_json::{Value, json};
use tokenloom_core::tensor::Compute;
use tokenloom_core::transformer::loader::{LlamaConfig, LoadSettings, load};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "camelCase")]
enum Command {
    /// Prepares a workload on our core.
    Ours { name: String, sizes: Sizes },
    /// Prepares a workload on god-graph. `variant` picks among its ways of doing the same.
    Original { name: String, sizes: Sizes, variant: usize },
    /// Prepares to stream from a model file.
    Stream { model: PathBuf, threads: Option<usize>, prompt: Vec<u32>, tokens: usize },
    /// Prepares a forward pass of `tokens` tokens.
    Scratch { config: LlamaConfig, threads: Option<usize>, tokens: usize, reuse: bool },
    /// Runs the workload that was prepared last, again and again for at least this long.
    Time { milliseconds: f64 },
}

/// Runs once. If asked to, it also digests its result, so that the sides can be compared.
type Workload = Box<dyn FnMut(bool) -> Result<f64>>;

/// A workload that keeps its digest out of the timed runs.
fn workload<T>(mut run: impl FnMut() -> Result<T> + 'static, digest: impl Fn(T) -> f64 + 'static) -> Workload {
    Box::new(move |check| run().map(black_box).map(|result| if check { digest(result) } else { 0.0 }))
}

fn answer(command: Command, current: &mut Option<Workload>) -> Result<Value> {
    let prepared = match command {
        Command::Ours { name, sizes } => ours::prepare(&name, &sizes)?,
        Command::Original { name, sizes, variant } => original::prepare(&name, &sizes, variant)?,
        Command::Stream { model, threads, prompt, tokens } => {
            let compute = Compute::new(threads)?;
            ours::streaming(
                load(&model, &LoadSettings::default(), &compute, &|_, _, _| true)?,
                compute,
                prompt,
                tokens,
            )?
        }
        Command::Scratch { config, threads, tokens, reuse } => scratch::prepare(&config, threads, tokens, reuse)?,
        Command::Time { milliseconds } => {
            let run = current.as_mut().ok_or("no workload is prepared")?;
            let (start, mut runs) = (Instant::now(), 0.0);
            while runs == 0.0 || start.elapsed().as_secs_f64() * 1e3 < milliseconds {
                run(false)?;
                runs += 1.0;
            }
            return Ok(json!(start.elapsed().as_secs_f64() * 1e3 / runs));
        }
    };
    Ok(json!(current.insert(prepared)(true)?))
}

fn main() -> Result<()> {
    let mut current = None;
    for line in std::io::stdin().lines() {
        println!("{}", answer(serde_json::from_str(&line?)?, &mut current)?);
    }
    Ok(())
}
