//! Finds each part of a model among a checkpoint's tensors, under the names of its format and family.

use std::collections::HashSet;

use super::assemble::WeightSource;
use super::gguf_config::CONFIG_TENSORS;
use crate::tensor::{Compute, DType, PackedMatrix, Quantize, RowTable};
use crate::transformer::files::slice::{Scales, Slice};
use crate::transformer::files::stored::{Element, StoredTensor};
use crate::transformer::files::{Cut, Format, TensorFiles, excerpt};
use crate::transformer::layers::{Form, Part, Source};
use crate::transformer::models::family::Family;
use crate::transformer::models::stack::Blueprint;
use crate::{Error, Result, ensure, error};

/// Endings of buffers that `transformers` works out afresh as we do, and of FP8's scales for activations, which we do
/// not round to it.
#[rustfmt::skip]
const NEEDLESS_ENDINGS: [&str; 7] =
    ["rotary_emb.inv_freq", ".attn.bias", ".attn.masked_bias", ".activation_scale", ".input_scale", ".k_scale", ".v_scale"];
/// Path elements of the encoders of images and sound, and of the layers that guess further tokens.
#[rustfmt::skip]
const OTHER_MODULES: [&str; 9] =
    ["vision_tower", "multi_modal_projector", "visual", "embed_vision", "audio_tower", "embed_audio", "v", "mm", "mtp"];
/// What follows a module's name in that of its weight, with the same for its bias. `.gamma` is from TensorFlow.
const FIELDS: [(&str, &str); 4] = [(".weight", ".bias"), ("", "_bias"), (".gamma", ".beta"), ("_blocks", "_bias")];

pub(super) fn is_of_other_module(name: &str) -> bool {
    name.split('.').take(2).any(|module| OTHER_MODULES.contains(&module))
}

/// A tensor, and the name that it has in its file.
type Named<'a> = (&'a str, &'a StoredTensor);

/// Turns roles into the names of one checkpoint.
pub(super) struct Naming<'a> {
    files: &'a TensorFiles,
    family: &'a Family,
    is_gguf: bool,
    /// What wrappers put before the model's names, such as `model.` or `language_model.model.`.
    prefix: &'a str,
}

impl<'a> Naming<'a> {
    pub fn new(files: &'a TensorFiles, family: &'a Family) -> Self {
        let mut naming = Self::unprefixed(files, family);
        let first_layer = format!("{}.0.", naming.name_of("blk"));
        let prefixes = files
            .names()
            .filter(|name| !is_of_other_module(name))
            .filter_map(|name| Some(name.split_once(&first_layer)?.0));
        naming.prefix = prefixes
            .filter(|prefix| prefix.is_empty() || prefix.ends_with('.'))
            .min_by_key(|prefix| prefix.len())
            .unwrap_or_default();
        naming
    }

    pub fn unprefixed(files: &'a TensorFiles, family: &'a Family) -> Self {
        Self { files, family, is_gguf: files.format() == Format::Gguf, prefix: "" }
    }

    pub fn name_of<'r>(&self, role: &'r str) -> &'r str {
        self.family.name_of(role, self.is_gguf)
    }

    fn get(&self, name: &str) -> Option<Named<'a>> {
        self.files.tensors.get_key_value(name).map(|(name, tensor)| (name.as_str(), tensor))
    }

    /// The whole name of a module. One outside the layers may lie outside the prefix too, as the head does.
    fn module(&self, name: &str, layer: Option<usize>) -> String {
        if let Some(layer) = layer {
            return format!("{}{}.{layer}.{name}", self.prefix, self.name_of("blk"));
        }
        let mut prefixes = std::iter::successors(Some(self.prefix), |prefix| {
            Some(&prefix[..prefix.strip_suffix('.')?.rfind('.').map_or(0, |dot| dot + 1)])
        });
        let prefix = prefixes.find(|prefix| self.get(&format!("{prefix}{name}.weight")).is_some());
        format!("{}{name}", prefix.unwrap_or(if name == self.name_of("output") { "" } else { self.prefix }))
    }

    fn outer_weight(&self, role: &str) -> Option<Named<'a>> {
        self.name_of(role).split('|').find_map(|name| self.get(&(self.module(name, None) + ".weight")))
    }

    /// Whether the files hold a head that is not the embedding table.
    pub fn has_own_head(&self) -> Result<bool> {
        match (self.outer_weight("token_embd"), self.outer_weight("output")) {
            (Some((_, embedding)), Some((_, head))) => Ok(!embedding.same_values(head)?),
            _ => Ok(false),
        }
    }

    /// Each way in which the files might hold `part`.
    pub fn candidates<'p>(&'p self, part: &'p Part) -> impl Iterator<Item = Candidate> + 'p {
        // A tied pair may be stored under either name.
        let or_head = (part.role() == "token_embd" && part.form == Form::Linear)
            .then(|| (&part.sources[0], self.name_of("output")));
        let spellings = part
            .sources
            .iter()
            .flat_map(|source| self.name_of(&source.role).split('|').map(move |name| (source, name)));
        spellings.chain(or_head).map(move |(&Source { shape, mut cut, holds_stack, .. }, name)| {
            let stack = part.stacked.filter(|_| !holds_stack && !name.contains("{}"));
            let (name, is_transposed) = name.strip_suffix("^T").map_or((name, false), |name| (name, true));
            if self.is_gguf
                && self.family.gguf_interleaves_rope
                && let Some(head_dim) = part.rotary_head
            {
                cut.neighbouring_pairs = Some((head_dim, 0));
            }
            let name = name.replace("{}", &part.stacked.map_or(0, |(index, _)| index).to_string());
            Candidate { module: self.module(&name, part.layer), shape, cut, stack, is_transposed }
        })
    }
}

pub(super) struct Candidate {
    pub module: String,
    pub shape: [usize; 2],
    pub cut: Cut,
    /// `(index, count)`, if the tensor has a matrix for each member of the part's stack.
    stack: Option<(usize, usize)>,
    is_transposed: bool,
}

/// Where a part's values are.
struct Found<'a> {
    name: &'a str,
    weight: Slice<'a>,
    bias: Option<(&'a str, Slice<'a>)>,
    scales: Option<&'a str>,
}

fn in_tensor(name: &str) -> impl Fn(Error) -> Error {
    move |cause| cause.within(format_args!("tensor {}", excerpt(name)))
}

/// Checks a shape. Formats differ in the dimensions of 1, and in how they fold small tensors.
fn expect_shape(tensor: &StoredTensor, expected: &[usize], is_small: bool) -> Result<()> {
    let squeezed = |shape: &[usize]| shape.iter().copied().filter(|len| *len != 1).collect::<Vec<_>>();
    let is_folded = is_small
        && squeezed(expected).len() <= 1
        && tensor.shape.iter().product::<usize>() == expected.iter().product::<usize>();
    if is_folded || squeezed(&tensor.shape) == squeezed(expected) { Ok(()) } else { tensor.expect_shape(expected) }
}

impl Candidate {
    /// `None` if there is no such tensor.
    fn find<'a>(&self, naming: &Naming<'a>, part: &Part, fp8_block: Option<[usize; 2]>) -> Option<Result<Found<'a>>> {
        let of_module = |field: &str| naming.get(&format!("{}{field}", self.module));
        let ((name, tensor), (field, bias_field)) =
            FIELDS.into_iter().find_map(|fields| Some((of_module(fields.0)?, fields)))?;
        let ([height, width], is_small) = (self.shape, matches!(part.form, Form::Norm { .. } | Form::Values));
        let stacked =
            |shape: &[usize]| self.stack.iter().map(|(_, count)| count).chain(shape).copied().collect::<Vec<_>>();
        let required =
            |name: String| naming.get(&name).ok_or_else(|| error!(CorruptFile, "tensor {} is missing", excerpt(&name)));
        let (index, rows, cols) = (self.stack.map_or(0, |(index, _)| index), part.rows, part.cols);
        let mut weight = Slice { tensor, scales: None, index, shape: self.shape, cut: self.cut, rows, cols };
        let mut found = || {
            let mut scales = None;
            if field == "_blocks" {
                let (scales_name, exponents) = required(format!("{}_scales", self.module))?;
                let are_bytes = [tensor, exponents]
                    .iter()
                    .all(|tensor| tensor.element == Element::Unsigned(1) && tensor.strides.is_none());
                ensure!(are_bytes && width.is_multiple_of(32) && !is_small, CorruptFile, "tensor {name} is not MXFP4");
                tensor.expect_shape(&stacked(&[height, width / 32, 16])).map_err(in_tensor(name))?;
                exponents.expect_shape(&stacked(&[height, width / 32])).map_err(in_tensor(scales_name))?;
                (weight.scales, scales) = (Some(Scales::Exponents(exponents)), Some(scales_name));
            } else {
                weight.cut.transposed ^= self.is_transposed;
                let stored = if weight.cut.transposed { [width, height] } else { self.shape };
                let expected = stacked(&stored[..if is_small && width == 1 { 1 } else { 2 }]);
                expect_shape(tensor, &expected, is_small).map_err(in_tensor(name))?;
                if tensor.element == Element::Fp8 && !is_small {
                    let (scales_name, factors) = naming
                        .get(&format!("{name}_scale"))
                        .map_or_else(|| required(format!("{name}_scale_inv")), Ok)?;
                    let block = scale_block(factors, self.stack, stored, fp8_block).map_err(in_tensor(scales_name))?;
                    (weight.scales, scales) = (Some(Scales::Blocks(factors, block)), Some(scales_name));
                }
            }
            if is_small { tensor.dtype().map(drop) } else { weight.matrix_shape().map(drop) }
                .map_err(in_tensor(name))?;

            // No key of GGUF tells of biases: a matrix has one where the file does.
            let is_there =
                naming.is_gguf && part.form == Form::Linear && part.layer.is_some() && of_module(bias_field).is_some();
            let bias = (part.has_bias || is_there).then(|| {
                let (name, tensor) = required(format!("{}{bias_field}", self.module))?;
                expect_shape(tensor, &stacked(&[height]), true).and(tensor.dtype()).map_err(in_tensor(name))?;
                Ok((name, Slice { tensor, scales: None, shape: [height, 1], cols: 1, ..weight }))
            });
            Ok(Found { name, weight, bias: bias.transpose()?, scales })
        };
        Some(found())
    }
}

/// The block of an FP8 matrix of `shape` that each of `factors` scales: all of it, a row, or a tile.
fn scale_block(
    factors: &StoredTensor,
    stack: Option<(usize, usize)>,
    shape: [usize; 2],
    stated: Option<[usize; 2]>,
) -> Result<[usize; 2]> {
    let grid = match (stack, &factors.shape[..]) {
        (Some((_, count)), [first, grid @ ..]) if *first == count => Some(grid),
        (None, grid) => Some(grid),
        _ => None,
    };
    let side = |axis: usize| {
        let count = grid.filter(|grid| grid.len() <= 2)?.get(axis).copied().unwrap_or(1);
        let stated = stated.map(|block| block[axis]).filter(|size| *size > 0 && shape[axis].div_ceil(*size) == count);
        stated.or(shape[axis].checked_div(count).filter(|size| size * count == shape[axis]))
    };
    factors.dtype()?;
    let block = side(0).zip(side(1)).map(Into::into);
    block.ok_or_else(|| error!(CorruptFile, "scales of shape {:?} do not fit a matrix of {shape:?}", factors.shape))
}

/// The weights of a checkpoint, in the order of a blueprint's parts.
pub(super) struct StoredWeights<'a> {
    naming: Naming<'a>,
    found: Vec<Found<'a>>,
}

impl<'a> StoredWeights<'a> {
    pub fn find(naming: Naming<'a>, blueprint: &mut Blueprint, fp8_block: Option<[usize; 2]>) -> Result<Self> {
        let mut found = Vec::with_capacity(blueprint.parts.len());
        for part in &mut blueprint.parts {
            // Two spellings may name one tensor, so a wrong shape is an error only if none fits.
            let mut tries = naming.candidates(part).filter_map(|candidate| candidate.find(&naming, part, fp8_block));
            let first = tries.next().unwrap_or_else(|| Err(missing(&naming, part)));
            let own = first.or_else(|failure| tries.find_map(Result::ok).ok_or(failure))?;
            drop(tries);
            part.has_bias = own.bias.is_some();
            found.push(own);
        }
        let weights = Self { naming, found };
        weights.refuse_leftovers(blueprint)?;
        Ok(weights)
    }

    fn refuse_leftovers(&self, Blueprint { spec, unused, .. }: &Blueprint) -> Result<()> {
        let naming = &self.naming;
        let names =
            self.found.iter().flat_map(|found| [Some(found.name), found.bias.map(|(name, _)| name), found.scales]);
        let used: HashSet<_> = names.chain([naming.outer_weight("output").map(|(name, _)| name)]).flatten().collect();
        let module = |&(layer, role): &(usize, &str)| {
            naming.module(naming.name_of(role), Some(layer)).trim_end_matches('.').to_owned() + "."
        };
        let unused: Vec<_> = unused.iter().map(module).collect();
        let is_needless = |name: &str| {
            NEEDLESS_ENDINGS.iter().any(|ending| name.ends_with(ending))
                || CONFIG_TENSORS.contains(&name)
                || is_of_other_module(name)
                || unused.iter().any(|module| name.starts_with(module))
        };
        match naming.files.names().find(|name| !used.contains(name) && !is_needless(name)) {
            Some(name) if !naming.family.is_encoder => Err(error!(
                Unsupported,
                "tensor {} has no place in a {} model with this config, and ignoring it could give wrong output",
                excerpt(name),
                spec.architecture
            )),
            _ => Ok(()),
        }
    }
}

fn missing(naming: &Naming, part: &Part) -> Error {
    let module = naming.candidates(part).next().map(|candidate| candidate.module).unwrap_or_default();
    let hint = if part.role() == "output" { ", and tie_word_embeddings is not true" } else { "" };
    error!(CorruptFile, "tensor {}.weight is missing{hint}", excerpt(&module))
}

impl WeightSource for StoredWeights<'_> {
    fn dtype(&self, index: usize) -> DType {
        self.found[index].weight.matrix_shape().map_or(DType::F32, |shape| shape.dtype)
    }

    fn matrix(&self, index: usize, _: &Part, compute: &Compute, quantize: Option<Quantize>) -> Result<PackedMatrix> {
        self.found[index].weight.pack(compute, quantize).map_err(in_tensor(self.found[index].name))
    }

    fn table(&self, index: usize, _: &Part, compute: &Compute) -> Result<RowTable> {
        self.found[index].weight.table(compute).map_err(in_tensor(self.found[index].name))
    }

    fn values(&self, index: usize, part: &Part) -> Result<Vec<f32>> {
        let mut values = self.found[index].weight.values().map_err(in_tensor(self.found[index].name))?;
        // llama.cpp's converter has already done both.
        let convert: fn(f32) -> f32 = match (part.form, part.role()) {
            _ if self.naming.is_gguf => return Ok(values),
            (_, "ssm_a") => |logarithm| -logarithm.exp(),
            (Form::Norm { .. }, role) if self.naming.family.offset_norms && role != "ssm_norm" => |weight| weight + 1.0,
            _ => return Ok(values),
        };
        values.iter_mut().for_each(|value| *value = convert(*value));
        Ok(values)
    }

    fn bias(&self, index: usize) -> Result<Option<Vec<f32>>> {
        self.found[index].bias.map(|(name, bias)| bias.values().map_err(in_tensor(name))).transpose()
    }
}
