//! PageRank by power iteration. Each node pulls from its incoming edges, so threads never write to the same place.

use super::{Direction, Graph};
use crate::tensor::Compute;
use crate::{Result, ensure, error};

const TASK_NODES: usize = 2048;

/// The settings of [`Graph::page_rank`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PageRankOptions {
    /// The chance of following an edge, rather than jumping to any node.
    pub damping: f64,
    /// Iteration stops when all ranks together change by no more than this.
    pub tolerance: f64,
    /// Not to converge within this many iterations is an error.
    pub max_iterations: usize,
    /// Whether an edge is followed in proportion to its weight.
    pub weighted: bool,
    /// Which feature is the weight, where edges have several.
    pub weight_feature: Option<usize>,
}

impl Default for PageRankOptions {
    fn default() -> Self {
        Self { damping: 0.85, tolerance: 1e-9, max_iterations: 10_000, weighted: true, weight_feature: None }
    }
}

impl Graph {
    /// The rank of each node, by row. Ranks sum to 1: a node with no way out spreads its rank over all nodes.
    pub fn page_rank(&self, compute: &Compute, options: PageRankOptions) -> Result<Vec<f64>> {
        let PageRankOptions { damping, tolerance, max_iterations, .. } = options;
        ensure!((0.0..=1.0).contains(&damping), InvalidArgument, "damping must be from 0 to 1, got {damping}");
        let (csr, nodes) = (self.csr(Direction::Incoming), self.node_count());
        let (shares, dangling) = self.edge_shares(options)?;
        let (mut ranks, mut next) = (vec![1.0 / nodes as f64; nodes], vec![0.0; nodes]);
        for _ in 0..max_iterations {
            let stranded: f64 = dangling.iter().map(|&row| ranks[row]).sum();
            let base = (1.0 - damping + damping * stranded) / nodes as f64;
            compute.for_each_chunk(&mut next, TASK_NODES, |task, next| {
                for (row, rank) in (task * TASK_NODES..).zip(next) {
                    let edges = csr.neighbors()[csr.entries(row)].iter().zip(&shares[csr.entries(row)]);
                    *rank = base + damping * edges.map(|(&from, share)| ranks[from as usize] * share).sum::<f64>();
                }
            });
            std::mem::swap(&mut ranks, &mut next);
            if ranks.iter().zip(&next).map(|(new, old)| (new - old).abs()).sum::<f64>() <= tolerance {
                return Ok(ranks);
            }
        }
        Err(error!(
            InvalidArgument,
            "PageRank did not reach a tolerance of {tolerance:e} in {max_iterations} iterations"
        ))
    }

    /// The share of its source's rank that each incoming entry carries, and the rows that pass on none.
    fn edge_shares(&self, options: PageRankOptions) -> Result<(Vec<f64>, Vec<usize>)> {
        let csr = self.csr(Direction::Incoming);
        let mut shares = vec![1.0; csr.neighbors().len()];
        if options.weighted {
            let weight = self.weights("PageRank", options.weight_feature)?;
            shares.iter_mut().enumerate().for_each(|(entry, share)| *share = weight(csr.edge_slot(entry)));
        }
        let mut totals = vec![0.0; self.node_count()];
        for (&from, weight) in csr.neighbors().iter().zip(&shares) {
            totals[from as usize] += weight;
        }
        for (&from, share) in csr.neighbors().iter().zip(&mut shares).filter(|(_, weight)| **weight > 0.0) {
            *share /= totals[from as usize];
        }
        Ok((shares, (0..totals.len()).filter(|&row| totals[row] == 0.0).collect()))
    }
}
