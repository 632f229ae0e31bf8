//! Loading: every family and format against `transformers`, every GGUF type against the `gguf` package, and damaged
//! files. `scripts/oracle/models.py` writes the fixtures.

mod blocks;
mod damage;
mod families;
mod memory;
mod reference;

use std::fs;
use std::path::{Path, PathBuf};

use tokenloom_core::Result;
use tokenloom_core::tensor::{Compute, KernelSet, KvType, PAGE_TOKENS};
use tokenloom_core::transformer::cache::{KvStore, PageStore};
use tokenloom_core::transformer::loader::{self, LoadSettings, LoadedModel};
use tokenloom_core::transformer::models::{BatchEntry, Scratch, Transformer};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../__test__/fixtures/models/tiny").join(name)
}

/// An empty folder.
fn scratch_folder(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("loader").join(name);
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    folder
}

fn one_thread() -> Compute {
    Compute::with_kernels(KernelSet::detect().unwrap(), 1).unwrap()
}

fn load(path: &Path, compute: &Compute) -> Result<LoadedModel> {
    loader::load(path, &LoadSettings::default(), compute, &|_, _, _| true)
}

/// The logits at every position, with an f32 cache.
fn logits(model: &Transformer, compute: &Compute, tokens: &[u32]) -> Vec<f32> {
    let mut store = KvStore::new(&model.spec.cache, KvType::F32);
    let pages: Vec<Vec<_>> = (0..store.groups().len())
        .map(|group| (0..tokens.len().div_ceil(PAGE_TOKENS)).map(|_| store.allocate(group).ok()).collect())
        .collect();
    let long_rope = model.spec.long_rope_after().is_some_and(|after| tokens.len() > after);
    let state = (store.state_bytes() > 0).then(|| store.allocate(pages.len()).unwrap());
    let entry =
        BatchEntry { tokens, pages: &pages, state, output_rows: tokens.len(), long_rope, ..BatchEntry::default() };
    model.forward(compute, &[entry], &mut store, &mut Scratch::default(), &|| true).unwrap().unwrap().to_vec()
}
