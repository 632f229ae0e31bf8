//! Opens a model's config and headers, and finds each weight that its family needs.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::assemble::WeightSource;
use super::gguf_config::{self, CONFIG_TENSORS};
use super::{Format, TensorFiles};
use crate::tensor::{Compute, DType, PackedMatrix, Quantize};
use crate::transformer::files::gguf::GgufFile;
use crate::transformer::files::locate::{Location, is_present, locate, missing_weights};
use crate::transformer::files::stored::Rows;
use crate::transformer::files::{excerpt, read_json};
use crate::transformer::models::families::{Blueprint, Config, Family, GGUF_NAMES, Names, Part, Role};
use crate::{Result, ensure, error};

/// Endings of buffers that old checkpoints hold, and that `transformers` works out afresh as we do.
const DERIVED_TENSORS: [&str; 3] = ["rotary_emb.inv_freq", ".attn.bias", ".attn.masked_bias"];
/// Path elements of a multimodal checkpoint's image encoder.
const VISION_MODULES: [&str; 4] = ["vision_tower", "multi_modal_projector", "v", "mm"];

/// Where the tokenizer and the generation settings are.
pub(super) enum Origin {
    Gguf(GgufFile),
    Folder { folder: PathBuf, config: Value },
}

/// A model whose config and headers were read.
pub(super) struct Checkpoint {
    pub origin: Origin,
    pub family: &'static Family,
    pub blueprint: Blueprint,
    /// `None` for a config alone.
    pub files: Option<TensorFiles>,
}

impl Checkpoint {
    /// With `headers_only`, no tensor's values are read, and a config needs no weights beside it.
    pub fn open(path: &Path, headers_only: bool) -> Result<Self> {
        match locate(path)? {
            Location::Gguf(path) => {
                let gguf = GgufFile::open(&path)?;
                let files = TensorFiles::from_gguf(&gguf)?;
                let (family, blueprint) =
                    gguf_config::describe(&gguf, &files, headers_only).map_err(|cause| cause.within(path.display()))?;
                Ok(Self { origin: Origin::Gguf(gguf), family, blueprint, files: Some(files) })
            }
            Location::Folder { folder, config: path, weights } => {
                let config = read_json(&path)?;
                let (family, blueprint) = Config::for_text(&config)
                    .and_then(|(family, config)| Ok((family, family.blueprint(config)?)))
                    .map_err(|cause| cause.within(path.display()))?;
                let adapted = ["adapter_model.safetensors", "adapter_model.bin"]
                    .iter()
                    .any(|name| is_present(&folder.join(name)));
                ensure!(
                    !adapted,
                    Unsupported,
                    "{} holds a LoRA adapter; merge it into the model first",
                    folder.display()
                );
                if weights.is_none() && !headers_only {
                    return Err(missing_weights(&folder));
                }
                let files = weights.as_deref().map(TensorFiles::open_file).transpose()?;
                Ok(Self { origin: Origin::Folder { folder, config }, family, blueprint, files })
            }
        }
    }
}

/// The weights of a checkpoint, under the names of its format and family.
pub(super) struct StoredWeights<'a> {
    files: &'a TensorFiles,
    names: &'static Names,
    /// What wrappers put before the decoder's names, such as `model.` or `language_model.model.`.
    prefix: &'a str,
    /// Whole names without `.weight`: a tied pair can be stored under either.
    embedding: String,
    head: String,
    /// Set where the rotary pairs of queries and keys are neighbours.
    interleaved: Option<usize>,
    /// The outputs of the query, of the key, and of the feed-forward gate.
    widths: [usize; 3],
    gated: bool,
}

impl<'a> StoredWeights<'a> {
    /// Checks that `files` hold exactly the weights of `blueprint`, and unties its head if they hold another.
    pub fn new(files: &'a TensorFiles, family: &Family, blueprint: &mut Blueprint, headers_only: bool) -> Result<Self> {
        let is_gguf = files.format() == Format::Gguf;
        let names = if is_gguf { &GGUF_NAMES } else { family.names };
        let ending = |module: String| {
            let ending = module + ".weight";
            let prefixes = files.names().filter_map(|name| name.strip_suffix(&ending));
            prefixes.filter(|prefix| prefix.is_empty() || prefix.ends_with('.')).min_by_key(|prefix| prefix.len())
        };
        let prefix = ending(names.module(Role::AttentionNorm, 0)).unwrap_or_default();
        let mut embedding = format!("{prefix}{}", names.module(Role::Embedding, 0));
        let head = names.module(Role::Head, 0);
        let head = format!("{}{head}", ending(head.clone()).unwrap_or_default());

        let stored = |module: &str| files.tensors.get(&format!("{module}.weight"));
        match (blueprint.tied, stored(&embedding), stored(&head)) {
            (true, None, Some(_)) => embedding.clone_from(&head),
            // As in `transformers`, a head that differs from the embeddings wins over the config.
            (true, Some(first), Some(second)) if !headers_only => blueprint.tied = first.same_values(second)?,
            (false, Some(_), None) => {
                return Err(error!(
                    CorruptFile,
                    "tensor {head}.weight is missing, and tie_word_embeddings is not true"
                ));
            }
            _ => {}
        }
        let spec = &blueprint.spec;
        let interleaved = (is_gguf && family.gguf_interleaves_rope).then_some(spec.head_dim);
        let widths = [spec.heads * spec.head_dim, spec.kv_heads * spec.head_dim, spec.intermediate_size];
        let weights = Self { files, names, prefix, embedding, head, interleaved, widths, gated: blueprint.gated };
        weights.check(blueprint)?;
        Ok(weights)
    }

    fn check(&self, blueprint: &Blueprint) -> Result<()> {
        let mut used = HashSet::from([format!("{}.weight", self.head)]);
        for part in blueprint.parts() {
            used.insert(self.find(&part, "weight", |rows| rows.tensor.dtype())?.0);
            if part.has_bias {
                used.insert(self.find(&part, "bias", |rows| rows.tensor.dtype())?.0);
            }
        }
        let needless = |name: &str| {
            DERIVED_TENSORS.iter().any(|ending| name.ends_with(ending))
                || CONFIG_TENSORS.contains(&name)
                || name.split('.').take(2).any(|module| VISION_MODULES.contains(&module))
        };
        match self.files.names().find(|name| !used.contains(*name) && !needless(name)) {
            Some(name) => Err(error!(
                Unsupported,
                "tensor {} has no place in a {} model with this config, and ignoring it could give wrong output",
                excerpt(name),
                blueprint.spec.architecture
            )),
            None => Ok(()),
        }
    }

    /// The module that holds a part, the part's first row in it, and the module's number of rows.
    fn place(&self, part: &Part) -> (String, usize, usize) {
        let [q, kv, inner] = self.widths;
        let module = |role| format!("{}{}", self.prefix, self.names.module(role, part.layer));
        let stored = |role| self.files.tensors.get(&(module(role) + ".weight"));
        // GGUF calls the fused gate and up projection by the latter's name, so its height tells them apart.
        let has_gate_up = || stored(Role::GateUp).is_some_and(|tensor| tensor.shape.first() == Some(&(2 * inner)));
        match part.role {
            Role::Embedding => (self.embedding.clone(), 0, part.rows),
            Role::Head => (self.head.clone(), 0, part.rows),
            Role::Query if stored(Role::QueryKeyValue).is_some() => (module(Role::QueryKeyValue), 0, q + 2 * kv),
            Role::Key if stored(Role::QueryKeyValue).is_some() => (module(Role::QueryKeyValue), q, q + 2 * kv),
            Role::Value if stored(Role::QueryKeyValue).is_some() => (module(Role::QueryKeyValue), q + kv, q + 2 * kv),
            Role::Gate if has_gate_up() => (module(Role::GateUp), 0, 2 * inner),
            Role::Up if self.gated && has_gate_up() => (module(Role::GateUp), inner, 2 * inner),
            role => (module(role), 0, part.rows),
        }
    }

    /// Calls `read` with a part's `weight` or `bias`, once its shape is checked. Returns the tensor's name too.
    fn find<T>(&self, part: &Part, field: &str, read: impl FnOnce(Rows) -> Result<T>) -> Result<(String, T)> {
        let (module, first, rows) = self.place(part);
        let name = format!("{module}.{field}");
        let transposed = self.names.transposed && part.role.is_in_layer();
        let result = self.files.with(&name, |tensor| {
            match part.cols.filter(|_| field == "weight") {
                Some(cols) if transposed => tensor.expect_shape(&[cols, rows])?,
                Some(cols) => tensor.expect_shape(&[rows, cols])?,
                None => tensor.expect_shape(&[rows])?,
            }
            let interleaved = self.interleaved.filter(|_| matches!(part.role, Role::Query | Role::Key));
            read(Rows { tensor, range: first..first + part.rows, transposed, interleaved })
        })?;
        Ok((name, result))
    }
}

impl WeightSource for StoredWeights<'_> {
    fn dtype(&self, part: &Part) -> Result<DType> {
        Ok(self.find(part, "weight", |rows| rows.tensor.dtype())?.1)
    }

    fn matrix(&self, part: &Part, compute: &Compute, quantize: Option<Quantize>) -> Result<PackedMatrix> {
        Ok(self.find(part, "weight", |rows| rows.pack(compute, quantize))?.1)
    }

    fn norm_weight(&self, part: &Part) -> Result<Vec<f32>> {
        let (_, weight) = self.find(part, "weight", |rows| rows.vector())?;
        Ok(weight.into_iter().map(|value| value + self.names.norm_offset).collect())
    }

    fn bias(&self, part: &Part) -> Result<Vec<f32>> {
        Ok(self.find(part, "bias", |rows| rows.vector())?.1)
    }
}
