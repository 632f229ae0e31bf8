//! Truncated and mutated files give a typed error or a model that runs, and never ask for much memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fs;
use std::ops::Range;
use std::path::Path;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use tokenloom_core::ErrorCode;
use tokenloom_core::transformer::files::read_json;
use tokenloom_core::transformer::loader::{LoadSettings, inspect};

use crate::reference::with_config;
use crate::{fixture, load, logits, one_thread, scratch_folder};

/// The fixtures have under 100 KB.
const MEMORY_BOUND: usize = 8 << 20;

thread_local!(static LARGEST_ALLOCATION: Cell<usize> = const { Cell::new(0) });

struct WatchedAllocator;

#[global_allocator]
static ALLOCATOR: WatchedAllocator = WatchedAllocator;

#[allow(unsafe_code, reason = "watches allocations")]
// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for WatchedAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST_ALLOCATION.set(LARGEST_ALLOCATION.get().max(layout.size()));
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// `TOKENLOOM_FUZZ_ROUNDS` asks for a longer run.
fn rounds() -> u64 {
    std::env::var("TOKENLOOM_FUZZ_ROUNDS").map_or(300, |rounds| rounds.parse().unwrap())
}

/// Whether the model at `path` loads. A panic fails the test.
fn loads(path: &Path, case: impl std::fmt::Display) -> bool {
    let compute = one_thread();
    LARGEST_ALLOCATION.set(0);
    let (report, model) = (inspect(path, &LoadSettings::default()), load(path, &compute));
    assert!(LARGEST_ALLOCATION.get() < MEMORY_BOUND, "{case}: allocated {} bytes", LARGEST_ALLOCATION.get());
    for failure in [report.as_ref().err(), model.as_ref().err()].into_iter().flatten() {
        let expected = [ErrorCode::CorruptFile, ErrorCode::Unsupported, ErrorCode::NotFound];
        assert!(expected.contains(&failure.code) && failure.message.len() < 1000, "{case}: {failure:?}");
    }
    let Ok(model) = model else { return false };
    let (model, tokens) = (model.transformer, [0; 2]);
    assert!(report.is_ok() && model.weights.bytes() < MEMORY_BOUND, "{case}");
    let tokens = &tokens[..model.spec.context_length.min(2)];
    assert_eq!(logits(&model, &compute, tokens).len(), tokens.len() * model.spec.vocab_size, "{case}");
    true
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut SmallRng, header: Range<usize>) {
    const EDGES: [u64; 9] = [0, 1, 255, 1 << 16, 1 << 24, (1 << 31) - 1, u32::MAX as u64, 1 << 62, u64::MAX];
    let at = rng.random_range(header).min(bytes.len() - 16);
    match rng.random_range(0..8) {
        0 | 1 => bytes[at] ^= 1 << rng.random_range(0..8),
        2 => bytes[at] = rng.random(),
        3 => bytes[at] = rng.random_range(b'0'..=b'9'),
        4 => bytes[at..at + 4].copy_from_slice(&EDGES.choose(rng).unwrap().to_le_bytes()[..4]),
        5 => bytes[at..at + 8].copy_from_slice(&EDGES.choose(rng).unwrap().to_le_bytes()),
        6 => drop(bytes.remove(at)),
        _ => bytes.insert(at, rng.random()),
    }
}

/// Damages `file`, mostly in its first `header` bytes and in the directory that ends a zip archive.
fn damage_file(model: &Path, file: &Path, header: usize) {
    let original = fs::read(file).unwrap();
    assert!(loads(model, "the original"));
    let mut survivors = 0;
    for seed in 0..rounds() {
        let (mut bytes, mut rng) = (original.clone(), SmallRng::seed_from_u64(seed));
        let len = bytes.len();
        if seed % 5 == 0 {
            // The last bytes may be padding.
            bytes.truncate(rng.random_range(0..if seed % 2 == 0 { header } else { len }.min(len - 32)));
        } else {
            let region = if bytes.starts_with(b"PK") && seed % 2 == 0 { len - 1500..len } else { 0..header };
            (0..rng.random_range(1..3)).for_each(|_| mutate(&mut bytes, &mut rng, region.clone()));
        }
        fs::write(file, bytes).unwrap();
        let loaded = loads(model, format_args!("{file:?}, seed {seed}"));
        assert!(!(loaded && seed % 5 == 0), "{file:?}, seed {seed}: a truncated file loaded");
        survivors += u64::from(loaded);
    }
    assert!(survivors < rounds() / 2, "{file:?}: the damage misses the header");
}

#[test]
fn damaged_gguf_files() {
    for name in ["llama-llama3", "gemma3", "phi3-longrope", "qwen2-window", "gpt2"] {
        let file = scratch_folder("damaged-gguf").join("model.gguf");
        fs::copy(fixture(&format!("gguf/{name}.gguf")), &file).unwrap();
        damage_file(&file, &file, 1600);
    }
}

#[test]
fn damaged_safetensors_indexes_and_config_text() {
    for name in ["model-00001-of-00002.safetensors", "model.safetensors.index.json", "config.json"] {
        let folder = scratch_folder("damaged-safetensors");
        for entry in fixture("formats/sharded-safetensors").read_dir().unwrap().flatten() {
            fs::copy(entry.path(), folder.join(entry.file_name())).unwrap();
        }
        damage_file(&folder, &folder.join(name), 700);
    }
}

#[test]
fn damaged_pytorch_files() {
    for (checkpoint, name) in [("llama", "training.pt"), ("gpt2", "legacy.bin")] {
        let file = with_config(checkpoint, name, "damaged-pytorch");
        damage_file(&file, &file, 2500);
    }
}

/// Replaces or removes one value, at any depth.
fn mutate_json(value: &mut Value, rng: &mut SmallRng) {
    let odd_values =
        json!([null, true, 0, 1, 2, 3, -1, 0.5, 1e-300, 1e300, 1024, 16_777_216, u64::MAX, "", "yarn", [], [1], {}]);
    let odd_value = odd_values.as_array().unwrap().choose(rng).unwrap().clone();
    match value {
        Value::Object(fields) if !fields.is_empty() && rng.random_ratio(19, 20) => {
            let key = fields.keys().nth(rng.random_range(0..fields.len())).unwrap().clone();
            if rng.random_ratio(1, 10) { drop(fields.remove(&key)) } else { mutate_json(&mut fields[&key], rng) }
        }
        Value::Array(items) if !items.is_empty() && rng.random() => {
            let index = rng.random_range(0..items.len());
            items[index] = odd_value;
        }
        _ => *value = odd_value,
    }
}

#[test]
fn configs_with_odd_values() {
    let cases = read_json(&fixture("cases.json")).unwrap();
    let (mut loaded, mut refused) = (0, 0);
    for (name, case) in cases["cases"].as_object().unwrap() {
        let folder = scratch_folder("odd-config");
        let weights = fixture(case["checkpoint"].as_str().unwrap()).join("model.safetensors");
        fs::copy(weights, folder.join("model.safetensors")).unwrap();
        for seed in 0..rounds() / 5 {
            let mut config = case["configs"][seed as usize % 2].clone();
            mutate_json(&mut config, &mut SmallRng::seed_from_u64(loaded + refused));
            fs::write(folder.join("config.json"), config.to_string()).unwrap();
            *if loads(&folder, format_args!("{name}: {config}")) { &mut loaded } else { &mut refused } += 1;
        }
    }
    assert!(loaded > 0 && refused > loaded / 4, "{loaded} loaded, {refused} refused");
}
