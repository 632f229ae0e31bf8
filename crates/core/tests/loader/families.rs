//! Hybrids, mixtures of experts and their kin against `transformers`: as published, as saved again, and as llama.cpp's
//! converter writes them. `scripts/oracle/families.py` makes the fixtures.

use std::fs;
use std::path::{Path, PathBuf};

use tokenloom_core::tensor::Quantize;
use tokenloom_core::transformer::files::TensorFiles;
use tokenloom_core::transformer::loader::{self, LoadSettings, inspect};

use crate::reference::{TOLERANCE, every_kernel_set, worst_error};
use crate::{load, logits, one_thread, scratch_folder};

/// Block formats multiply integers, so their inputs are rounded, here to 16 bits. That is 256 times f32's rounding,
/// which by itself moves these logits by up to 4e-6.
const BLOCK_TOLERANCE: f32 = 1e-3;

pub fn families() -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../__test__/fixtures/families");
    let mut families: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    families.sort();
    assert!(families.len() >= 34);
    families
}

/// The ids of a family's text, and the logits that `transformers` gives for it.
fn expected(family: &Path) -> (Vec<u32>, Vec<f32>) {
    let files = TensorFiles::open_file(&family.join("expected.safetensors")).unwrap();
    let ids: Vec<_> = files.tensor("ids").unwrap().1.into_iter().map(|id| id as u32).collect();
    assert!(ids.len() >= 128);
    (ids, files.tensor("logits").unwrap().1)
}

/// Checks the model that `path_of` finds for each family, if it finds one. All failures are shown, not only the first.
fn check_all(at_least: usize, path_of: impl Fn(&Path) -> Option<PathBuf>) {
    let (computes, mut checked, mut failed) = (every_kernel_set(), 0, Vec::new());
    for (family, path) in families().into_iter().filter_map(|family| path_of(&family).map(|path| (family, path))) {
        let outcome = tokenloom_core::catch_panic(|| {
            let (model, report) = (load(&path, &computes[0])?, inspect(&path, &LoadSettings::default())?);
            assert_eq!(
                (report.parameters, report.weight_bytes.stored),
                (model.parameters, model.transformer.weights.bytes() as u64)
            );
            let (ids, logits) = expected(&family);
            Ok(worst_error(&model.transformer, &computes, &ids, &logits))
        });
        let tolerance = if family.ends_with("gpt_oss-mxfp4") { BLOCK_TOLERANCE } else { TOLERANCE };
        match outcome {
            Ok(worst) if worst <= tolerance => println!("{:?}: {worst:.1e}", family.file_name().unwrap()),
            other => failed.push(format!("{path:?}: {other:?}")),
        }
        checked += 1;
    }
    assert!(failed.is_empty() && checked >= at_least, "{checked} checked: {failed:#?}");
}

#[test]
fn published_folders_match() {
    check_all(34, |family| Some(family.to_owned()));
}

#[test]
fn converted_gguf_files_match() {
    check_all(27, |family| Some(family.join("model.gguf")).filter(|path| path.exists()));
}

#[test]
fn folders_that_transformers_saved_again_match() {
    check_all(29, |family| {
        let resaved = Some(family.join("resaved")).filter(|path| path.exists())?;
        let folder = scratch_folder(&format!("resaved-{}", family.file_name()?.display()));
        for name in ["config.json", "model.safetensors"] {
            let own = resaved.join(name);
            fs::copy(if own.exists() { own } else { family.join(name) }, folder.join(name)).unwrap();
        }
        Some(folder)
    });
}

#[test]
fn quantized_models_stay_near_and_take_what_was_estimated() {
    let compute = one_thread();
    for family in families() {
        let ((ids, expected), report) = (expected(&family), inspect(&family, &LoadSettings::default()).unwrap());
        // Rounding changes the choice of an expert here and there. Rows in a wrong place would leave no likeness at all.
        for (quantize, bytes, least) in
            [(Quantize::Int8, report.weight_bytes.int8, 0.98), (Quantize::Int4, report.weight_bytes.int4, 0.7)]
        {
            let settings = LoadSettings { quantize: Some(quantize), ..LoadSettings::default() };
            let model = loader::load(&family, &settings, &compute, &|_, _, _| true).unwrap().transformer;
            assert_eq!(model.weights.bytes() as u64, bytes, "{family:?}");
            let (actual, dot) = (logits(&model, &compute, &ids), |a: &[f32], b: &[f32]| compute.kernels().dot(a, b));
            let cosine = dot(&actual, &expected) / (dot(&actual, &actual) * dot(&expected, &expected)).sqrt();
            assert!(cosine > least && actual != expected, "{family:?} in {quantize:?}: a cosine of {cosine}");
        }
    }
}
