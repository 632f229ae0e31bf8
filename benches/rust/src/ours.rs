//! The workloads on tokenloom-core, with no JavaScript.

use serde_json::json;
use tokenloom_core::graph::{Graph, GraphArrays, PageRankOptions};
use tokenloom_core::tensor::{Compute, DenseTensor, Quantize};
use tokenloom_core::transformer::engine::{Engine, EngineSettings, Request};
use tokenloom_core::transformer::layers::NormKind;
use tokenloom_core::transformer::loader::{LoadSettings, LoadedModel, random_model};
use tokenloom_core::transformer::nn::{FeedForward, Normalization, Weight};
use tokenloom_core::transformer::sparse_attention::SparseMask;
use tokenloom_core::transformer::tokenizer::Prompt;

use crate::inputs::{Sizes, digest, edges, ids, values};
use crate::{Result, Workload, workload};

fn tensor(shape: &[usize], salt: usize) -> Result<DenseTensor> {
    Ok(DenseTensor::new(values(shape, salt), shape)?)
}

fn on_tensors(mut run: impl FnMut() -> tokenloom_core::Result<DenseTensor> + 'static) -> Workload {
    workload(move || Ok(run()?), |result| digest(result.into_storage()))
}

pub fn prepare(name: &str, sizes: &Sizes) -> Result<Workload> {
    let &Sizes { tokens, width, inner, heads, .. } = sizes;
    let x = tensor(&[tokens, width], 1)?;
    Ok(match name {
        "matmul" => {
            let w = tensor(&[width, width], 2)?;
            on_tensors(move || x.matmul(&w))
        }
        "softmax" => on_tensors(move || x.softmax(1)),
        "rmsNorm" => {
            let norm = Normalization::new(NormKind::Rms, &tensor(&[width], 2)?, None, 1e-6)?;
            on_tensors(move || norm.forward(&x))
        }
        "feedForward" => {
            let weight = |shape: [usize; 2], salt| -> Result<_> { Ok(Weight::new(&tensor(&shape, salt)?, None)?) };
            let block = FeedForward::swiglu(
                weight([width, inner], 2)?,
                weight([width, inner], 3)?,
                weight([inner, width], 4)?,
            )?;
            on_tensors(move || block.forward(&x))
        }
        "attention" => {
            let shape = [1, heads, tokens, width / heads];
            let (q, k, v) = (tensor(&shape, 1)?, tensor(&shape, 2)?, tensor(&shape, 3)?);
            let mask = SparseMask::sliding_window(tokens, tokens, true)?;
            on_tensors(move || mask.attend(&q, &k, &v))
        }
        "int8" => {
            let w = Weight::new(&tensor(&[width, width], 2)?, Some(Quantize::Int8))?;
            on_tensors(move || w.forward(&x))
        }
        "forward" | "generation" => on_model(name, sizes)?,
        _ => on_graph(name, sizes)?,
    })
}

fn start(model: LoadedModel, compute: Compute) -> Result<Engine> {
    Ok(Engine::start(model, compute, &EngineSettings { prefix_cache: false, ..Default::default() })?)
}

fn on_model(name: &str, sizes: &Sizes) -> Result<Workload> {
    let config = serde_json::from_value(json!({
        "vocabSize": sizes.vocabulary,
        "hiddenSize": sizes.width,
        "intermediateSize": sizes.inner,
        "numHiddenLayers": sizes.layers,
        "numAttentionHeads": sizes.heads,
        "maxPositionEmbeddings": sizes.prompt_tokens + sizes.new_tokens,
    }))?;
    let compute = Compute::new(None)?;
    let model = random_model(&config, 0, &LoadSettings::default(), &compute)?;
    let prompt = ids(sizes, sizes.prompt_tokens);
    if name == "generation" {
        return streaming(model, compute, prompt, sizes.new_tokens);
    }
    let engine = start(model, compute)?;
    Ok(workload(move || Ok(engine.forward(&prompt, None)?), digest))
}

/// Streams `tokens` greedy tokens, with no help from the prefix cache or from speculation.
pub fn streaming(model: LoadedModel, compute: Compute, prompt: Vec<u32>, tokens: usize) -> Result<Workload> {
    let engine = start(model, compute)?;
    let run = move || {
        let mut request = Request::new(Prompt::Ids(prompt.clone()));
        (request.max_new_tokens, request.ignore_eos, request.speculate) = (Some(tokens), true, false);
        let mut generated = Vec::new();
        for chunk in engine.stream(request)? {
            generated.extend(chunk?.tokens);
        }
        Ok(generated)
    };
    Ok(workload(run, digest))
}

fn on_graph(name: &str, sizes: &Sizes) -> Result<Workload> {
    let (sources, targets, weights): (Vec<_>, Vec<_>, Vec<_>) =
        edges(sizes).map(|(source, target, weight)| (source as u32, target as u32, weight)).collect();
    let graph = Graph::from_arrays(GraphArrays {
        directed: true,
        nodes: sizes.nodes,
        features: &[],
        sources: &sources,
        targets: &targets,
        edge_features: Some(&weights),
    })?;
    let start = graph.nodes().next().ok_or("the graph is empty")?;
    let compute = Compute::shared()?;
    let options = PageRankOptions { tolerance: sizes.tolerance, weighted: false, ..Default::default() };
    Ok(match name {
        "bfs" => workload(move || Ok(graph.bfs(start)?), |order| order.len() as f64),
        "dijkstra" => workload(move || Ok(graph.dijkstra(start, None)?), |all| digest(all.iter().map(|each| each.1))),
        "pageRank" => workload(move || Ok(graph.page_rank(&compute, options)?), digest),
        _ => return Err(format!("there is no workload {name}").into()),
    })
}
