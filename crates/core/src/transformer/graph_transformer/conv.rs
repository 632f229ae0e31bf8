//! One layer: `TransformerConv`, then the norm and the activation.

use super::batch::Edges;
use super::{GraphTransformerConfig, TensorSource};
use crate::Result;
use crate::tensor::dense::zeros;
use crate::tensor::kernels::LANES;
use crate::tensor::kernels::edges::{EdgeAttention, Lanes, NodeLayout};
use crate::tensor::{Compute, KernelSet, MatmulScratch, PackedMatrix};
use crate::transformer::layers::{Linear, Norm, NormKind};

/// Few enough that threads finish together although degrees differ.
const TASK_NODES: usize = 128;

pub(super) struct Conv {
    /// Gives a node's whole row of [`node_layout`]: keys, values, queries, their edge parts and the skip projection.
    projection: Linear,
    /// `lin_edge` as the edge kernel reads it.
    edge_weight: Vec<Lanes>,
    /// `lin_beta`, reduced to what multiplies the gathered message and what multiplies the skip projection.
    gate: Option<[Vec<f32>; 2]>,
    norm: Option<Norm>,
}

pub(super) fn node_layout(config: &GraphTransformerConfig) -> NodeLayout {
    NodeLayout {
        heads: config.num_heads,
        head_vectors: config.head_dim().div_ceil(LANES),
        edge_vectors: config.edge_dim.unwrap_or(0).div_ceil(LANES),
        extra_vectors: if config.root_weight { config.hidden_dim.div_ceil(LANES) } else { 0 },
    }
}

/// The rows of several linear layers, each at a place of the caller's choice, with zeros between them.
struct FusedRows {
    inputs: usize,
    weight: Vec<f32>,
    bias: Vec<f32>,
}

impl FusedRows {
    /// Reads the layer `name`, whose outputs go to the rows in `places`.
    fn read(&mut self, source: &mut TensorSource, name: &str, biased: bool, places: &[usize]) -> Result<()> {
        let weight = source(&format!("{name}.weight"), &[places.len(), self.inputs])?;
        for (row, place) in weight.chunks_exact(self.inputs).zip(places) {
            self.weight[place * self.inputs..][..self.inputs].copy_from_slice(row);
        }
        if biased {
            for (bias, &place) in source(&format!("{name}.bias"), &[places.len()])?.into_iter().zip(places) {
                self.bias[place] = bias;
            }
        }
        Ok(())
    }

    /// Adds `factor` times row `from` to the later row `to`.
    fn add_row(&mut self, kernels: KernelSet, from: usize, factor: f32, to: usize) {
        let (before, after) = self.weight.split_at_mut(to * self.inputs);
        kernels.add_scaled(&mut after[..self.inputs], factor, &before[from * self.inputs..][..self.inputs]);
        self.bias[to] += factor * self.bias[from];
    }
}

impl Conv {
    pub fn new(
        compute: &Compute,
        config: &GraphTransformerConfig,
        index: usize,
        source: &mut TensorSource,
    ) -> Result<Self> {
        let GraphTransformerConfig { hidden_dim, num_heads, bias: biased, .. } = *config;
        let (layout, head_dim, edge_dim) = (node_layout(config), config.head_dim(), config.edge_dim.unwrap_or(0));
        let (inputs, outputs) = (if index == 0 { config.input_dim } else { hidden_dim }, layout.row() * LANES);
        let name = |part: &str| format!("convs.{index}.{part}");
        // The rows of the first, second or third projection, whose heads are padded to whole vectors.
        let places = |projection: usize| -> Vec<usize> {
            let start = |head: usize| (projection * layout.width() + head * layout.head_vectors) * LANES;
            (0..num_heads).flat_map(|head| start(head)..start(head) + head_dim).collect()
        };

        let mut fused = FusedRows { inputs, weight: zeros(outputs * inputs)?, bias: zeros(outputs)? };
        for (projection, part) in ["lin_key", "lin_value", "lin_query"].into_iter().enumerate() {
            fused.read(source, &name(part), biased, &places(projection))?;
        }
        if config.root_weight {
            let skip: Vec<_> = (layout.extra() * LANES..).take(hidden_dim).collect();
            fused.read(source, &name("lin_skip"), biased, &skip)?;
        }
        let mut edge_weight = vec![[0.0; LANES]; edge_dim * layout.width()];
        if edge_dim > 0 {
            let weight = source(&name("lin_edge.weight"), &[num_heads * head_dim, edge_dim])?;
            for (output, (row, query)) in weight.chunks_exact(edge_dim).zip(places(2)).enumerate() {
                let (head, element) = (output / head_dim, output % head_dim);
                let edge_query = (layout.edge_queries() + head * layout.edge_vectors) * LANES;
                for (feature, &value) in row.iter().enumerate() {
                    fused.add_row(compute.kernels(), query, value, edge_query + feature);
                    edge_weight[(head * edge_dim + feature) * layout.head_vectors..].as_flattened_mut()[element] =
                        value;
                }
            }
        }

        let mut gate = None;
        if config.beta && config.root_weight {
            // It multiplies [message, skip, message - skip].
            let weight = source(&name("lin_beta.weight"), &[1, 3 * hidden_dim])?;
            let part = |at: usize, sign: f32| {
                weight[at..].iter().zip(&weight[2 * hidden_dim..]).map(|(own, shared)| own + sign * shared).collect()
            };
            gate = Some([part(0, 1.0), part(hidden_dim, -1.0)]);
        }
        let mut norm = None;
        if let Some(eps) = config.layer_norm_eps {
            let weight = source(&format!("norms.{index}.weight"), &[hidden_dim])?;
            let bias = Some(source(&format!("norms.{index}.bias"), &[hidden_dim])?);
            norm = Some(Norm { kind: NormKind::Layer, weight, bias, eps });
        }
        let weight = PackedMatrix::from_f32(compute, &fused.weight, outputs, inputs, None)?;
        Ok(Self { projection: Linear { weight, bias: Some(fused.bias) }, edge_weight, gate, norm })
    }

    pub fn bytes(&self) -> usize {
        self.projection.bytes() + size_of_val(&self.edge_weight[..]) + self.norm.as_ref().map_or(0, Norm::bytes)
    }

    /// Replaces the nodes' states at the start of `states` with the next ones. `rows` is scratch for all their rows.
    pub fn forward(
        &self,
        compute: &Compute,
        config: &GraphTransformerConfig,
        edges: &Edges,
        states: &mut [f32],
        rows: &mut [Lanes],
    ) {
        let (layout, nodes, width) = (node_layout(config), edges.offsets.len() - 1, config.hidden_dim);
        let input = &states[..nodes * self.projection.weight.cols()];
        self.projection.forward(compute, input, rows.as_flattened_mut(), &mut MatmulScratch::default());
        let attention = EdgeAttention {
            layout,
            scale: (config.head_dim() as f32).sqrt().recip(),
            rows,
            offsets: &edges.offsets,
            sources: &edges.sources,
            edge_dim: config.edge_dim.unwrap_or(0),
            edge_features: &edges.features,
            edge_weight: &self.edge_weight,
        };
        compute.for_each_chunk(&mut states[..nodes * width], TASK_NODES * width, |task, states| {
            let (mut scores, mut heads) = (Vec::new(), vec![[0.0; LANES]; layout.width()]);
            for (node, state) in (task * TASK_NODES..).zip(states.chunks_exact_mut(width)) {
                attention.attend(compute.kernels(), node, &mut scores, &mut heads);
                let skip = attention.rows[node * layout.row() + layout.extra()..].as_flattened();
                self.finish(
                    compute.kernels(),
                    config,
                    heads.as_flattened(),
                    config.root_weight.then(|| &skip[..width]),
                    state,
                );
            }
        });
    }

    /// Makes a node's next state from what its padded heads gathered, and from its skip projection.
    fn finish(
        &self,
        kernels: KernelSet,
        config: &GraphTransformerConfig,
        heads: &[f32],
        skip: Option<&[f32]>,
        state: &mut [f32],
    ) {
        let head_dim = config.head_dim();
        let heads = heads.chunks_exact(head_dim.next_multiple_of(LANES)).map(|head| &head[..head_dim]);
        if config.concat {
            state.chunks_exact_mut(head_dim).zip(heads).for_each(|(out, head)| out.copy_from_slice(head));
        } else {
            state.fill(0.0);
            heads.for_each(|head| kernels.add_scaled(state, (config.num_heads as f32).recip(), head));
        }
        match (skip, &self.gate) {
            (Some(skip), Some([of_message, of_skip])) => {
                let beta = (1.0 + (-kernels.dot(of_message, state) - kernels.dot(of_skip, skip)).exp()).recip();
                kernels.scale(state, 1.0 - beta);
                kernels.add_scaled(state, beta, skip);
            }
            (Some(skip), None) => kernels.add_scaled(state, 1.0, skip),
            (None, _) => {}
        }
        if let Some(norm) = &self.norm {
            norm.apply_in_place(kernels, state);
        }
        kernels.activate(config.activation, state);
    }
}
