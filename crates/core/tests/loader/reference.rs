//! Logits against those of `transformers`.

use std::fs;
use std::path::{Path, PathBuf};

use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::Value;
use tokenloom_core::tensor::{Compute, KernelSet};
use tokenloom_core::transformer::files::read_json;
use tokenloom_core::transformer::loader::{LoadSettings, TensorFiles, inspect};

use crate::{fixture, load, logits, scratch_folder};

const TOLERANCE: f32 = 1e-4;

struct Oracle {
    ids: Vec<u32>,
    cases: Value,
    computes: Vec<Compute>,
}

impl Oracle {
    fn new() -> Self {
        let mut json = read_json(&fixture("cases.json")).unwrap();
        let computes = KernelSet::available().into_iter().map(|set| Compute::with_kernels(set, 1).unwrap()).collect();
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
        let largest = |values: &[f32]| values.iter().fold(0.0f32, |largest, value| largest.max(value.abs()));
        let mut worst = 0.0f32;
        for (shape, expected) in references.names().map(|name| references.tensor(name).unwrap()) {
            for compute in &self.computes {
                let actual = logits(&model.transformer, compute, &self.ids[..shape[0]]);
                assert_eq!(actual.len(), expected.len());
                for (index, (actual, wanted)) in actual.iter().zip(&expected).enumerate() {
                    let position = index / shape[1];
                    let error = (actual - wanted).abs() / largest(&expected[position * shape[1]..][..shape[1]]);
                    let kernels = compute.kernels().name();
                    assert!(error <= TOLERANCE, "{path:?} on {kernels}, position {position}: {actual}, not {wanted}");
                    worst = worst.max(error);
                }
            }
        }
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
