//! Graphs and layers from Rust alone, and the edge kernel on every instruction set. The addon's tests cover the rest.
#![cfg(feature = "transformer")]

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use tokenloom_core::graph::{Graph, GraphArrays};
use tokenloom_core::tensor::{Compute, DenseTensor, KernelSet};
use tokenloom_core::transformer::graph_transformer::GraphTransformer;
use tokenloom_core::transformer::nn::{AttentionMask, MultiHeadAttention, RotaryEmbedding, Weight, load_safetensors};
use tokenloom_core::transformer::sparse_attention::SparseMask;
use tokenloom_core::{ErrorCode, Result};

fn fixture(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../__test__/fixtures").join(path)
}

fn expected(area: &str) -> Result<HashMap<String, DenseTensor>> {
    Ok(load_safetensors(&fixture(area).join("expected.safetensors"))?.into_iter().collect())
}

fn assert_close(actual: &DenseTensor, expected: &DenseTensor, case: &str) {
    assert_eq!(actual.shape(), expected.shape(), "{case}");
    for (actual, expected) in actual.data().iter().zip(expected.data()) {
        assert!((actual - expected).abs() <= 1e-4, "{case}: {actual} is not {expected}");
    }
}

#[test]
fn every_kernel_set_matches_pytorch_geometric() -> Result<()> {
    let tensors = expected("graph")?;
    for model in ["plain", "weights", "edge-features", "averaged", "bare"] {
        let tensor = |key: &str| tensors.get(&format!("{model}.0.{key}"));
        let (features, ends) = (tensor("x").unwrap(), tensor("edge_index").unwrap());
        let ends: Vec<_> = ends.data().iter().map(|&node| node as u32).collect();
        let edge_features: Option<Vec<_>> =
            tensor("edge_attr").map(|values| values.data().iter().map(|&value| value.into()).collect());
        let (sources, targets) = ends.split_at(ends.len() / 2);
        let graph = Graph::from_arrays(GraphArrays {
            directed: true,
            nodes: features.shape()[0],
            features: features.data(),
            sources,
            targets,
            edge_features: edge_features.as_deref(),
        })?;
        for kernels in KernelSet::available() {
            let net = GraphTransformer::load(&fixture("graph").join(model), Compute::with_kernels(kernels, 2)?)?;
            assert_close(&net.forward(&[&graph])?, tensor("directed").unwrap(), &format!("{model} on {kernels:?}"));
        }
    }
    Ok(())
}

#[test]
fn attention_under_a_window_matches_pytorch() -> Result<()> {
    let tensors = expected("nn")?;
    let weights = ["wq", "wk", "wv", "wo"].map(|name| Weight::new(&tensors[name], None).unwrap());
    let attention = MultiHeadAttention::new(weights, 4, 2, Some(RotaryEmbedding::new(10, 37, 500.0)?))?;
    let mask = AttentionMask::Sparse(SparseMask::sliding_window(37, 5, true)?);
    assert_close(&attention.forward(&tensors["x"], mask)?, &tensors["mha.window"], "window");
    Ok(())
}

#[test]
fn what_the_facade_would_catch_is_an_error_here_too() -> Result<()> {
    let x = DenseTensor::zeros(&[2, 3])?;
    let errors = [
        DenseTensor::zeros(&[usize::MAX, 2]).err(),
        x.transpose(0, 2).err(),
        x.slice(1, 2..4).err(),
        x.clone().reshape(&[5]).err(),
        SparseMask::block_sparse(8, 0, 1, true).err(),
        MultiHeadAttention::new([(); 4].map(|()| Weight::new(&x, None).unwrap()), 0, 0, None).err(),
    ];
    assert_eq!(errors.map(|error| error.map(|error| error.code)), [Some(ErrorCode::InvalidArgument); 6]);
    Ok(())
}
