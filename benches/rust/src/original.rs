//! The workloads on the published god-graph crate.

use god_graph::algorithms::{parallel, shortest_path, traversal};
use god_graph::graph::{Graph, GraphOps};
use god_graph::tensor::{DenseTensor, TensorOps};
use god_graph::transformer::model::LlamaDecoderLayer;
use god_graph::transformer::quantization::QuantizedMatMul;
use god_graph::transformer::sparse_attention::SlidingWindowAttention;
use god_graph::transformer::{
    FeedForward, GenerationConfig, LlamaConfig, LlamaModel, MultiHeadAttention, QuantizationConfig, QuantizedTensor,
    RMSNorm, TextGenerator, matmul_with_buffer, softmax_inplace_simd,
};

use crate::inputs::{Sizes, digest, edges, ids, values};
use crate::{Result, Workload, workload};

fn tensor(shape: &[usize], salt: usize) -> DenseTensor {
    DenseTensor::new(values(shape, salt).into_iter().map(f64::from).collect(), shape.to_vec())
}

fn on_tensors(mut run: impl FnMut() -> DenseTensor + 'static) -> Workload {
    workload(move || Ok(run()), |result| digest(result.data().iter().copied()))
}

fn feed_forward(&Sizes { width, inner, .. }: &Sizes) -> FeedForward {
    FeedForward::swiglu(tensor(&[width, inner], 2), tensor(&[width, inner], 3), tensor(&[inner, width], 4))
}

pub fn prepare(name: &str, sizes: &Sizes, variant: usize) -> Result<Workload> {
    let &Sizes { tokens, width, heads, .. } = sizes;
    let (x, batch, w) = (tensor(&[tokens, width], 1), tensor(&[1, tokens, width], 1), tensor(&[width, width], 2));
    Ok(match (name, variant) {
        ("matmul", 0) => on_tensors(move || x.matmul(&w)),
        ("matmul", _) => {
            let mut buffer = Vec::new();
            on_tensors(move || matmul_with_buffer(&x, &w, &mut buffer))
        }
        ("softmax", 0) => on_tensors(move || x.softmax(-1)),
        ("softmax", _) => on_tensors(move || {
            let mut copy = x.clone();
            softmax_inplace_simd(copy.data_mut(), &[tokens, width], 1);
            copy
        }),
        ("rmsNorm", _) => {
            let norm = RMSNorm::new(tensor(&[width], 2), 1e-6);
            on_tensors(move || norm.forward(&batch))
        }
        ("feedForward", _) => {
            let block = feed_forward(sizes);
            on_tensors(move || block.forward(&batch))
        }
        ("attention", _) => {
            let [q, k, v] = [1, 2, 3].map(|salt| tensor(&[1, heads, tokens, width / heads], salt));
            let attention = SlidingWindowAttention::new(tokens, width / heads);
            on_tensors(move || attention.forward(&q, &k, &v))
        }
        ("int8", _) => {
            let quantize = |tensor: &DenseTensor| QuantizedTensor::from_tensor(tensor, QuantizationConfig::int8());
            let gemm = if variant == 0 { QuantizedMatMul::gemm_int8 } else { QuantizedMatMul::gemm_int8_optimized };
            let w = quantize(&w);
            on_tensors(move || gemm(&quantize(&x), &w))
        }
        ("forward" | "generation", _) => on_model(name, sizes),
        _ => on_graph(name, sizes)?,
    })
}

fn on_model(name: &str, sizes: &Sizes) -> Workload {
    let &Sizes { width, inner, heads, layers, vocabulary, new_tokens, .. } = sizes;
    let config = LlamaConfig {
        vocab_size: vocabulary,
        hidden_size: width,
        intermediate_size: inner,
        num_hidden_layers: layers,
        num_attention_heads: heads,
        num_key_value_heads: Some(heads),
        ..LlamaConfig::llama_7b()
    };
    let norm = || RMSNorm::new(tensor(&[width], 2), 1e-6);
    let layer = |_| {
        let [q, k, v, o] = [5, 6, 7, 8].map(|salt| tensor(&[width, width], salt));
        LlamaDecoderLayer::new(MultiHeadAttention::new(q, k, v, o, heads, heads), feed_forward(sizes), norm(), norm())
    };
    let [embeddings, head] = [9, 10].map(|salt| tensor(&[vocabulary, width], salt));
    let model = LlamaModel::new(config, embeddings, (0..layers).map(layer).collect(), norm(), Some(head));
    let prompt = [ids(sizes, sizes.prompt_tokens).into_iter().map(|id| id as usize).collect::<Vec<_>>()];
    if name == "forward" {
        return on_tensors(move || model.forward(&prompt, None));
    }
    let settings = GenerationConfig::greedy().with_max_length(new_tokens);
    workload(move || Ok(TextGenerator::new(&model, settings.clone()).generate(&prompt[0])), |all| all.len() as f64)
}

fn on_graph(name: &str, sizes: &Sizes) -> Result<Workload> {
    let mut graph = Graph::<(), f64>::directed();
    let nodes = (0..sizes.nodes).map(|_| graph.add_node(())).collect::<std::result::Result<Vec<_>, _>>()?;
    for (source, target, weight) in edges(sizes) {
        graph.add_edge(nodes[source], nodes[target], weight)?;
    }
    let (start, iterations) = (nodes[0], sizes.iterations);
    Ok(match name {
        "bfs" => {
            let run = move || {
                let mut order = Vec::new();
                traversal::bfs(&graph, start, |node, _| {
                    order.push(node);
                    true
                });
                Ok(order)
            };
            workload(run, |order| order.len() as f64)
        }
        "dijkstra" => workload(
            move || Ok(shortest_path::dijkstra(&graph, start, |_, _, weight| *weight)?),
            |distances| digest(distances.into_values()),
        ),
        "pageRank" => {
            workload(move || Ok(parallel::par_pagerank(&graph, 0.85, iterations)), |ranks| digest(ranks.into_values()))
        }
        _ => return Err(format!("there is no workload {name}").into()),
    })
}
