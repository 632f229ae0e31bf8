//! Where a graph transformer's weights come from: a folder, or a seed.

use std::collections::BTreeSet;
use std::path::Path;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{GraphTransformer, GraphTransformerConfig};
use crate::tensor::{Compute, DenseTensor};
use crate::transformer::files::TensorFiles;
use crate::transformer::files::read_json;
use crate::{Result, ensure, error};

impl GraphTransformer {
    /// Reads `config.json` and `model.safetensors` in a folder, which either file may stand for. A tensor that the
    /// config has no use for is an error, since the outputs would silently differ from those in training.
    pub fn load(path: &Path, compute: Compute) -> Result<Self> {
        let folder = path.parent().filter(|_| path.is_file()).unwrap_or(path);
        let config_path = folder.join("config.json");
        let config = GraphTransformerConfig::from_json(&read_json(&config_path)?);
        let config = config.map_err(|error| error.within(config_path.display()))?;
        let (files, place) = (TensorFiles::open_folder(folder)?, folder.display());

        // `TransformerConv` has a skip projection even where it never uses it.
        let needed = |name: &&str| config.root_weight || !name.contains(".lin_skip.");
        let mut unread: BTreeSet<_> = files.names().filter(needed).collect();
        let model = Self::new(config, compute, &mut |name, expected| {
            ensure!(unread.remove(name), CorruptFile, "{place}: tensor {name} is missing");
            let shape = files.shape(name)?;
            ensure!(
                shape == expected,
                CorruptFile,
                "{place}: {name} has shape {shape:?}, but config.json needs {expected:?}"
            );
            let (_, values) = files.tensor(name)?;
            ensure!(values.iter().all(|value| value.is_finite()), CorruptFile, "{place}: {name} holds NaN or infinity");
            Ok(values)
        })?;
        match unread.first() {
            Some(name) => Err(error!(CorruptFile, "{place}: the model in config.json has no use for tensor {name:?}")),
            None => Ok(model),
        }
    }

    /// Random matrices that keep the variance of their inputs, norms of 1 and biases of 0.
    pub fn random(config: GraphTransformerConfig, seed: u64, compute: Compute) -> Result<Self> {
        let mut seeds = ChaCha8Rng::seed_from_u64(seed);
        Self::new(config, compute, &mut |name, shape| {
            let tensor = match *shape {
                [_, inputs] => DenseTensor::randn(shape, 0.0, (inputs as f32).sqrt().recip(), seeds.random()),
                _ => DenseTensor::full(shape, if name.ends_with(".bias") { 0.0 } else { 1.0 }),
            };
            tensor.map(DenseTensor::into_storage)
        })
    }
}
