//! A transformer over graphs: each node attends to its incoming edges, as in PyTorch Geometric's `TransformerConv`.
//! Time and memory are linear in nodes plus edges, and a node's output has the same bits in any batch.

mod batch;
mod config;
mod conv;
mod weights;

use std::sync::{Mutex, PoisonError};

use batch::Edges;
pub use config::GraphTransformerConfig;
use conv::{Conv, node_layout};

use super::layers::Linear;
use super::nn::check_memory;
use crate::Result;
use crate::graph::Graph;
use crate::tensor::kernels::edges::Lanes;
use crate::tensor::{Buffer, Compute, DenseTensor, MatmulScratch, PackedMatrix, Reduction};

/// Gives the values of the tensor with this name in PyTorch's state dict, which must have this shape.
type TensorSource<'a> = dyn FnMut(&str, &[usize]) -> Result<Vec<f32>> + 'a;

/// Layers of attention over edges, and a linear head.
pub struct GraphTransformer {
    config: GraphTransformerConfig,
    compute: Compute,
    layers: Vec<Conv>,
    head: Linear,
    /// Passes run one at a time, so that waiting ones hold no memory.
    running: Mutex<()>,
}

impl GraphTransformer {
    fn new(config: GraphTransformerConfig, compute: Compute, source: &mut TensorSource) -> Result<Self> {
        config.check()?;
        let GraphTransformerConfig { input_dim, hidden_dim, output_dim, num_layers, .. } = config;
        let layer_inputs = input_dim.max(hidden_dim) + config.edge_dim.unwrap_or(0);
        let layer_bytes = (node_layout(&config).row() * size_of::<Lanes>()) as u128 * layer_inputs as u128;
        let head_bytes = (output_dim * hidden_dim * size_of::<f32>()) as u128;
        // Each is in memory twice while it is packed.
        check_memory("the graph transformer", (num_layers as u128 + 1) * layer_bytes + 2 * head_bytes)?;

        let layers = (0..num_layers).map(|index| Conv::new(&compute, &config, index, source)).collect::<Result<_>>()?;
        let weight = source("head.weight", &[output_dim, hidden_dim])?;
        let weight = PackedMatrix::from_f32(&compute, &weight, output_dim, hidden_dim, None)?;
        let head = Linear { weight, bias: Some(source("head.bias", &[output_dim])?) };
        Ok(Self { config, compute, layers, head, running: Mutex::new(()) })
    }

    /// Its shape.
    pub fn config(&self) -> &GraphTransformerConfig {
        &self.config
    }

    /// Where it runs.
    pub fn compute(&self) -> &Compute {
        &self.compute
    }

    /// The memory that its weights take.
    pub fn bytes(&self) -> usize {
        self.layers.iter().map(Conv::bytes).sum::<usize>() + self.head.bytes()
    }

    /// `[nodes, output_dim]`: the nodes of each graph by row, one graph after another.
    pub fn forward(&self, graphs: &[&Graph]) -> Result<DenseTensor> {
        let Self { config, compute, .. } = self;
        let _running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let (nodes, edges) = batch::measure(config, graphs)?;
        if nodes == 0 {
            return DenseTensor::zeros(&[0, config.output_dim]);
        }
        let edge_dim = config.edge_dim.unwrap_or(0);
        let state_bytes = config.input_dim.max(config.hidden_dim) * size_of::<f32>();
        let row_bytes = node_layout(config).row() * size_of::<Lanes>();
        let node_bytes = state_bytes + row_bytes.max(config.output_dim * size_of::<f32>());
        let edge_bytes = size_of::<u32>() + edge_dim * size_of::<f32>();
        check_memory(
            "a pass over these graphs",
            nodes as u128 * node_bytes as u128 + edges as u128 * edge_bytes as u128,
        )?;

        // A `Buffer` puts each head on a cache line of its own, and in huge pages, which random reads need most.
        let (mut states, mut rows) = (Buffer::zeroed(nodes * state_bytes)?, Buffer::zeroed(nodes * row_bytes)?);
        let states: &mut [f32] = bytemuck::cast_slice_mut(&mut states);
        batch::copy_features(graphs, states);
        let edges = Edges::new(graphs, edges, edge_dim)?;
        for layer in &self.layers {
            let _turn = compute.turn();
            layer.forward(compute, config, &edges, states, bytemuck::cast_slice_mut(&mut rows));
        }
        drop((rows, edges));
        let mut out = DenseTensor::zeros(&[nodes, config.output_dim])?;
        self.head.forward(compute, &states[..nodes * config.hidden_dim], out.data_mut(), &mut MatmulScratch::default());
        Ok(out)
    }

    /// `[graphs, output_dim]`: the sum, mean or maximum of each graph's node outputs, and zeros for an empty graph.
    pub fn forward_pooled(&self, graphs: &[&Graph], pool: Reduction) -> Result<DenseTensor> {
        let (nodes, width) = (self.forward(graphs)?, self.config.output_dim);
        let (mut pooled, mut first) = (DenseTensor::zeros(&[graphs.len(), width])?, 0);
        for (graph, out) in graphs.iter().zip(pooled.data_mut().chunks_exact_mut(width)) {
            let rows = first..first + graph.node_count();
            first = rows.end;
            if !rows.is_empty() {
                out.copy_from_slice(nodes.slice(0, rows)?.reduce(pool, 0)?.data());
            }
        }
        Ok(pooled)
    }
}
