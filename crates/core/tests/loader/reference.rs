//! Logits against those of `transformers`.

use std::fs;
use std::path::{Path, PathBuf};

use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::Value;
use tokenloom_core::tensor::{Compute, KernelSet};
use tokenloom_core::transformer::files::read_json;
use tokenloom_core::transformer::loader::{LoadSettings, TensorFiles, inspect};
use tokenloom_core::transformer::models::Transformer;

use crate::{fixture, load, logits, scratch_folder};

pub const TOLERANCE: f32 = 1e-4;

pub fn every_kernel_set() -> Vec<Compute> {
    KernelSet::available().into_iter().map(|set| Compute::with_kernels(set, 1).unwrap()).collect()
}

/// The worst error of any logit on any of `computes`, as a share of the largest logit of its position.
pub fn worst_error(model: &Transformer, computes: &[Compute], ids: &[u32], expected: &[f32]) -> f32 {
    let (vocab_size, mut worst) = (expected.len() / ids.len(), 0.0f32);
    for compute in computes {
        let actual = logits(model, compute, ids);
        assert_eq!(actual.len(), expected.len());
        for (actual, expected) in actual.chunks(vocab_size).zip(expected.chunks(vocab_size)) {
            let largest = expected.iter().fold(0.0f32, |largest, value| largest.max(value.abs()));
            for (actual, wanted) in actual.iter().zip(expected) {
                let error = (actual - wanted).abs() / largest;
                assert!(error.is_finite(), "{actual} on {}", compute.kernels().name());
                worst = worst.max(error);
            }
        }
    }
    worst
}

struct Oracle {
    ids: Vec<u32>,
    cases: Value,
    computes: Vec<Compute>,
}

impl Oracle {
    fn new() -> Self {
        let mut json = read_json(&fixture("cases.json")).unwrap();
        let computes = every_kernel_set();
        Self { ids: serde_json::from_value(json["ids"].take()).unwrap(), cases: json["cases"].take(), computes }
    }

    fn cases(&self) -> impl Iterator<Item = (&String, &Value)> {
        self.cases.as_object().unwrap().iter()
    }

    /// Checks the model at `path` at every position, against that position's largest logit, on every kernel set.
    fn check(&self, case: &str, path: &Path) {
        let model = load(path, &self.computes[0]).unwrap();
        assert_eq!(self.cases[case]["parameters"], model.parameters, "{path:?}");
        let report = inspect(path, &LoadSettings::default()).unwrap();
        assert_eq!(report.parameters, model.parameters, "{path:?}");
        assert_eq!(report.weight_bytes.stored, model.transformer.weights.bytes() as u64, "{path:?}");

        let references = TensorFiles::open_file(&fixture(&format!("logits/{case}.safetensors"))).unwrap();
        let mut worst = 0.0f32;
        for (shape, expected) in references.names().map(|name| references.tensor(name).unwrap()) {
            worst = worst.max(worst_error(&model.transformer, &self.computes, &self.ids[..shape[0]], &expected));
        }
        assert!(worst <= TOLERANCE, "{path:?} is off by {worst:.1e}");
        println!("{case}: {worst:.1e} on {} kernel sets", self.computes.len());
    }
}

/// The fixtures are F16 only to be small.
fn widen_to_f32(from: &Path, to: &Path) {
    let files = TensorFiles::open_file(from).unwrap();
    let tensors: Vec<_> = files.names().map(|name| (name, files.tensor(name).unwrap())).collect();
    let views = tensors.iter().map(|(name, (shape, values))| {
        (name, TensorView::new(Dtype::F32, shape.clone(), bytemuck::cast_slice(values)).unwrap())
    });
    fs::write(to, safetensors::serialize(views, None).unwrap()).unwrap();
}

#[test]
fn safetensors_match_with_configs_in_both_spellings() {
    let oracle = Oracle::new();
    for (name, case) in oracle.cases() {
        let weights = fixture(case["checkpoint"].as_str().unwrap()).join("model.safetensors");
        let folder = scratch_folder(name);
        widen_to_f32(&weights, &folder.join("model.safetensors"));
        for config in case["configs"].as_array().unwrap() {
            fs::write(folder.join("config.json"), config.to_string()).unwrap();
            oracle.check(name, &folder);
        }
    }
}

#[test]
fn gguf_files_match() {
    let oracle = Oracle::new();
    for (name, _) in oracle.cases().filter(|(_, case)| case["gguf"] == true) {
        oracle.check(name, &fixture(&format!("gguf/{name}.gguf")));
    }
}

/// A copy of a file in `formats`, beside the config of `checkpoint`.
pub fn with_config(checkpoint: &str, file: &str, folder: &str) -> PathBuf {
    let folder = scratch_folder(folder);
    fs::copy(fixture(checkpoint).join("config.json"), folder.join("config.json")).unwrap();
    fs::copy(fixture("formats").join(file), folder.join(file)).unwrap();
    folder.join(file)
}

#[test]
fn shards_and_pytorch_files_match() {
    let oracle = Oracle::new();
    for path in ["split-00001-of-00003.gguf", "split-00003-of-00003.gguf", "sharded-safetensors", "sharded-pytorch"] {
        oracle.check("llama", &fixture("formats").join(path));
    }
    oracle.check("llama", with_config("llama", "training.pt", "training").parent().unwrap());
    oracle.check("gpt2", &with_config("gpt2", "legacy.bin", "legacy"));
}

#[test]
fn pytorch_views_of_every_type_read_as_in_torch() {
    let views = TensorFiles::open_file(&fixture("formats/views.pt")).unwrap();
    let expected = TensorFiles::open_file(&fixture("formats/views.safetensors")).unwrap();
    assert!(views.names().eq(expected.names()));
    for name in expected.names() {
        assert_eq!(views.tensor(name), expected.tensor(name), "{name}");
    }
}
