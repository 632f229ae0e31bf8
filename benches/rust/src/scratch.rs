//! A forward pass with its buffers reused, as the engine runs it, or allocated anew each time.

use tokenloom_core::tensor::{Compute, KvType, PAGE_TOKENS, Quantize};
use tokenloom_core::transformer::cache::{KvStore, PageStore};
use tokenloom_core::transformer::loader::{LlamaConfig, LoadSettings, random_model};
use tokenloom_core::transformer::models::{BatchEntry, Scratch};

use crate::inputs::digest;
use crate::{Result, Workload};

pub fn prepare(config: &LlamaConfig, threads: Option<usize>, tokens: usize, reuse: bool) -> Result<Workload> {
    let compute = Compute::new(threads)?;
    let settings = LoadSettings { quantize: Some(Quantize::Int8), ..Default::default() };
    let model = random_model(config, 0, &settings, &compute)?.transformer;
    let mut store = KvStore::new(&model.spec.cache, KvType::F16);
    let pages = (0..tokens.div_ceil(PAGE_TOKENS)).map(|_| store.allocate(0).map(Some));
    let pages = [pages.collect::<tokenloom_core::Result<Vec<_>>>()?];
    let ids: Vec<u32> = (0..tokens as u32).collect();
    let mut scratch = Scratch::default();
    Ok(Box::new(move |check| {
        if !reuse {
            scratch = Scratch::default();
        }
        let entry = BatchEntry { tokens: &ids, start: 0, pages: &pages, output_rows: 1, ..Default::default() };
        let logits = model.forward(&compute, &[entry], &mut store, &mut scratch, &|| true)?.ok_or("stopped")?;
        Ok(if check { digest(logits.iter().copied()) } else { 0.0 })
    }))
}
