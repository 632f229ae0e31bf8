//! Fits a LoRA adapter to a loaded model. Either may have come from a folder or from GGUF.

mod source;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use source::{AdapterFiles, Module};

use super::stored_weights::{Candidate, Naming, is_of_other_module};
use crate::tensor::Compute;
use crate::transformer::files::excerpt;
use crate::transformer::files::slice::Slice;
use crate::transformer::files::stored::StoredTensor;
use crate::transformer::layers::{Adapter, Change, Form, Head, Id, Part};
use crate::transformer::memory::ensure_fits;
use crate::transformer::models::Transformer;
use crate::transformer::models::family::Family;
use crate::{Result, ensure, error};

fn new_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// What a model keeps of its description, for adapters to find their places.
pub(crate) struct AdapterBase {
    pub id: u64,
    family: &'static Family,
    is_gguf: bool,
    /// With their places among the weights. The first of a stack stands for all.
    parts: Vec<(usize, Part)>,
}

impl AdapterBase {
    pub(super) fn new(family: &'static Family, is_gguf: bool, parts: Vec<Part>) -> Self {
        let parts = parts.into_iter().enumerate().filter(|(_, part)| part.stacked.is_none_or(|(index, _)| index == 0));
        Self { id: new_id(), family, is_gguf, parts: parts.collect() }
    }

    /// Loads the adapter at `path`. `scale` multiplies what it adds to each weight.
    pub fn load(&self, model: &Transformer, compute: &Compute, path: &Path, scale: f32) -> Result<Adapter> {
        ensure!(scale.is_finite(), InvalidArgument, "an adapter's scale must be finite, got {scale}");
        let source = AdapterFiles::open(path)?;
        Fitting { base: self, model, compute, source: &source, scale }
            .run()
            .map_err(|cause| cause.within(path.display()))
    }
}

/// A part that a module's tensors may be for.
struct Target<'a> {
    index: usize,
    part: &'a Part,
    candidate: Candidate,
    is_lookup: bool,
}

struct Fitting<'a> {
    base: &'a AdapterBase,
    model: &'a Transformer,
    compute: &'a Compute,
    source: &'a AdapterFiles,
    scale: f32,
}

impl Fitting<'_> {
    fn run(&self) -> Result<Adapter> {
        let Self { base, model, source, .. } = *self;
        let sizes = source.files.tensors.values().map(|tensor| tensor.shape.iter().product::<usize>() as u64 * 4);
        let bytes = sizes.fold(0, u64::saturating_add);
        ensure_fits(bytes, "the adapter")?;
        let matrices = std::iter::repeat_with(|| None).take(model.weights.0.len()).collect();
        let mut adapter = Adapter { id: new_id(), base: base.id, matrices, tokens: None, bytes };

        let (targets, mut modules) = (self.targets()?, source.modules()?);
        modules.retain(|name, _| !is_of_other_module(name));
        ensure!(!modules.is_empty(), InvalidArgument, "the adapter changes nothing in a text model");
        let mut shared_table = None;
        for (name, module) in &modules {
            // Wrappers put names of their own first, but no numbers.
            let mut endings = std::iter::successors(Some(*name), |name| {
                name.split_once('.').filter(|(first, _)| first.parse::<usize>().is_err()).map(|(_, rest)| rest)
            });
            let named = endings.find_map(|ending| targets.get(ending));
            let named = named.ok_or_else(|| self.other_base(format!("this one has no {}", excerpt(name))))?;
            for (target, change) in self.fit(name, module, named).map_err(|cause| cause.within(excerpt(name)))? {
                let is_copy = source.copied.iter().any(|copied| name.ends_with(copied));
                if target.index == model.spec.embedding.tokens.0 && target.part.form == Form::Linear {
                    ensure!(!source.keeps_tying, Unsupported, "ensure_weight_tying is not supported");
                    shared_table = shared_table.or(change.whole.clone().filter(|_| !is_copy));
                }
                *if target.is_lookup { &mut adapter.tokens } else { &mut adapter.matrices[target.index] } =
                    Some(change);
            }
        }
        // PEFT loads a saved table into the tensor that the embeddings and the head share.
        if let Some(table) = shared_table {
            for change in [&mut adapter.tokens, &mut adapter.matrices[model.spec.embedding.tokens.0]] {
                change.get_or_insert_default().whole.get_or_insert_with(|| Arc::clone(&table));
            }
        }
        Ok(adapter)
    }

    fn other_base(&self, difference: String) -> crate::Error {
        let own = self.source.base_name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        error!(InvalidArgument, "the adapter is for another model{own}: {difference}")
    }

    /// The parts, by the names that the adapter's format has for their modules.
    fn targets(&self) -> Result<HashMap<String, Vec<Target<'_>>>> {
        let (AdapterBase { family, parts, .. }, spec) = (self.base, &self.model.spec);
        if let Some(architecture) = &self.source.architecture {
            // Some families, such as Mistral, go by another's name in GGUF.
            let fits = match family.gguf_architectures {
                [] => architecture == "llama",
                own => own.contains(&architecture.as_str()),
            };
            if !fits {
                return Err(self.other_base(format!("a {}, not a {}", excerpt(architecture), spec.architecture)));
            }
        }
        let naming = Naming::unprefixed(&self.source.files, family);
        let head = if let Head::Logits { linear, .. } = spec.head { Some(linear.0) } else { None };
        let mut targets = HashMap::<_, Vec<_>>::new();
        for &(index, ref part) in parts {
            for (spelling, candidate) in naming.candidates(part).enumerate() {
                let is_head = head == Some(index) && candidate.module == naming.name_of("output");
                let is_lookup = index == spec.embedding.tokens.0 && !(is_head && spelling > 0);
                targets.entry(candidate.module.clone()).or_default().push(Target { index, part, candidate, is_lookup });
            }
        }
        Ok(targets)
    }

    /// The change to each of `targets` that has the module's shape. A fused module has several.
    fn fit<'t>(&self, name: &str, module: &Module, targets: &'t [Target]) -> Result<Vec<(&'t Target<'t>, Change)>> {
        let Target { part, is_lookup, .. } = targets[0];
        let is_outer = is_lookup || part.layer.is_none();
        let lack = match part.form {
            _ if part.stacked.is_some() => Some("changes to experts, or to the keys and values of latent attention"),
            _ if module.whole.is_some() && (!is_outer || part.cols == 1) => {
                Some("whole modules (modules_to_save), except the embeddings and the head,")
            }
            _ if is_lookup => module.lengths.map(|_| "embeddings with DoRA"),
            Form::Linear => None,
            _ => Some("changes to this kind of module"),
        };
        if let Some(lack) = lack {
            return Err(error!(Unsupported, "{lack} are not supported; merge the adapter instead"));
        }

        let pair = match (module.a, module.b) {
            (Some(a), Some(b)) => Some(Pair::new(a, b, is_lookup, self.source.architecture.is_some())?),
            (None, None) if module.lengths.is_none() => None,
            _ => return Err(error!(CorruptFile, "one of its matrices A and B is missing")),
        };
        let shapes = [pair.as_ref().map(|pair| &pair.shape[..]), module.whole.map(|whole| &whole.shape[..])];
        let misfit = |target: &Target| shapes.into_iter().flatten().find(|shape| *shape != target.candidate.shape);
        if let Some(shape) = misfit(&targets[0]).filter(|_| targets.iter().all(|target| misfit(target).is_some())) {
            return Err(self.other_base(format!("its shape is {shape:?}, not {:?}", targets[0].candidate.shape)));
        }
        let fitting = targets.iter().filter(|target| misfit(target).is_none());
        fitting.map(|target| Ok((target, self.change(name, module, pair.as_ref(), target)?))).collect()
    }

    fn change(&self, name: &str, module: &Module, pair: Option<&Pair>, target: &Target) -> Result<Change> {
        let (&Target { index, part, ref candidate, .. }, kernels) = (target, self.compute.kernels());
        let (shape, cut, rows, cols) = (candidate.shape, candidate.cut, part.rows, part.cols);
        let whole = module.whole.map(|tensor| Slice { cut, rows, cols, ..Slice::whole(tensor, shape) });
        let whole = whole.map(|slice| slice.pack(self.compute, None).map(Arc::new)).transpose()?;
        let Some(&Pair { rank, ref down, ref up, .. }) = pair else { return Ok(Change { whole, ..Change::default() }) };

        let is_gguf = self.source.architecture.is_some();
        let heads = part.value_heads.filter(|_| is_gguf != self.base.is_gguf);
        let stored = |are_columns: bool, index: usize| {
            let heads = heads.filter(|heads| heads.are_columns == are_columns);
            heads.map_or(index, |heads| heads.in_other_order(index, self.base.is_gguf))
        };
        let stored_rows: Vec<_> = (0..rows).map(|row| cut.stored_row(stored(false, row))).collect();
        let scale = self.scale * self.source.scale(name, rank);
        let mut change = Change {
            whole,
            rank,
            down: down.chunks(cols).flat_map(|down| (0..cols).map(|col| down[stored(true, col)])).collect(),
            up: up.chunks(shape[0]).flat_map(|up| stored_rows.iter().map(|row| scale * up[*row])).collect(),
            factors: Vec::new(),
        };
        if let Some(lengths) = module.lengths {
            let (lengths, mut factors) = (finite_values(lengths)?, vec![0.0; rows]);
            ensure!(lengths.len() == shape[0], CorruptFile, "it has {} lengths for {} rows", lengths.len(), shape[0]);
            self.compute.for_each_chunk(&mut factors, 1, |row, factor| {
                let mut values = vec![0.0; cols];
                change.row(kernels, &self.model.weights, Id::new(index), row, &mut values);
                factor[0] = lengths[stored_rows[row]] / kernels.dot(&values, &values).sqrt().max(f32::MIN_POSITIVE);
            });
            change.factors = factors;
        }
        Ok(change)
    }
}

/// A module's two matrices, laid out as in a [`Change`].
struct Pair {
    shape: [usize; 2],
    rank: usize,
    down: Vec<f32>,
    up: Vec<f32>,
}

impl Pair {
    /// B is `[outputs, rank]`. A is `[rank, inputs]`, which GGUF transposes for a table. A table's inputs are its rows.
    fn new(a: &StoredTensor, b: &StoredTensor, is_lookup: bool, is_gguf: bool) -> Result<Self> {
        let is_turned = is_lookup && is_gguf;
        let (inputs, outputs, rank) = match (&a.shape[..], &b.shape[..]) {
            (&[inputs, rank], &[outputs, same]) if is_turned && rank == same => (inputs, outputs, rank),
            (&[rank, inputs], &[outputs, same]) if !is_turned && rank == same => (inputs, outputs, rank),
            _ => (0, 0, 0),
        };
        ensure!(rank > 0, CorruptFile, "its matrices of {:?} and {:?} do not fit each other", a.shape, b.shape);
        let by_rank = |values: Vec<f32>| -> Vec<f32> {
            (0..rank).flat_map(|first| values.iter().skip(first).step_by(rank).copied()).collect()
        };
        let (a, b) = (finite_values(a)?, by_rank(finite_values(b)?));
        let a = if is_turned { by_rank(a) } else { a };
        Ok(match is_lookup {
            true => Self { shape: [inputs, outputs], rank, down: b, up: a },
            false => Self { shape: [outputs, inputs], rank, down: a, up: b },
        })
    }
}

fn finite_values(tensor: &StoredTensor) -> Result<Vec<f32>> {
    let values = tensor.to_f32()?;
    ensure!(values.iter().all(|value| value.is_finite()), CorruptFile, "it holds a value that is not finite");
    Ok(values)
}
