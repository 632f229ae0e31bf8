//! What `torch.save` writes: a zip archive or, before PyTorch 1.6, five pickles followed by the storages.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use zip::{CompressionMethod, ZipArchive};

use super::NamedTensors;
use super::pickle::{Id, Object, Pickle, malformed};
use crate::transformer::files::excerpt;
use crate::transformer::files::gguf::MAX_TENSORS;
use crate::transformer::files::mapped::{Cursor, MappedFile, cut_off};
use crate::transformer::files::stored::{Element, StoredTensor, value_count};
use crate::{Result, ensure, error};

const MAX_DIMENSIONS: usize = 8;
/// Where training scripts put the weights in a checkpoint that holds more.
const WRAPPER_KEYS: [&str; 4] = ["state_dict", "model_state_dict", "model", "module"];

type Archive<'a> = ZipArchive<std::io::Cursor<&'a [u8]>>;

/// A flat array that tensors are views of.
struct Storage<'a> {
    element: Element,
    key: &'a str,
    len: usize,
}

impl<'a> Storage<'a> {
    fn read(pickle: &Pickle<'a>, id: Id) -> Result<Self> {
        let Object::Storage(fields) = pickle.objects[id] else { return Err(malformed()) };
        let &[_, class, key, _device, len, ref view @ ..] = pickle.sequence(fields)? else { return Err(malformed()) };
        let Object::StorageClass(element) = &pickle.objects[class] else { return Err(malformed()) };
        let whole = view.first().is_none_or(|view| matches!(pickle.objects[*view], Object::Opaque));
        ensure!(whole, Unsupported, "storage views, from before PyTorch 0.4, are not supported");
        Ok(Self { element: element.clone(), key: pickle.text(key)?, len: pickle.size(len)? })
    }
}

/// The tensors of one file.
pub(in crate::transformer::files) fn pytorch_tensors(file: &Arc<MappedFile>) -> Result<NamedTensors> {
    match file[..] {
        [b'P', b'K', ..] => read_archive(file),
        [0x80, ..] => read_legacy(file),
        _ => Err(error!(CorruptFile, "this is not a PyTorch file: it is neither a zip archive nor a pickle")),
    }
}

fn read_archive(file: &Arc<MappedFile>) -> Result<NamedTensors> {
    let mut archive = ZipArchive::new(std::io::Cursor::new(&file[..]))
        .map_err(|cause| error!(CorruptFile, "the file is cut off or damaged ({cause}); download it again"))?;
    let folder = archive.file_names().find_map(|name| name.strip_suffix("data.pkl")).map(str::to_owned);
    let folder =
        folder.ok_or_else(|| error!(CorruptFile, "this zip archive is not from torch.save; unpack it first"))?;
    let mut entry = |name: &str| locate_entry(&mut archive, &format!("{folder}{name}"), file.len());
    let big_endian = entry("byteorder").is_ok_and(|range| &file[range] == b"big");
    ensure!(!big_endian, Unsupported, "big-endian PyTorch files are not supported");
    let pickle = Pickle::read(&mut Cursor::new(&file[entry("data.pkl")?], 0))?;
    read_state_dict(file, &pickle, |key| entry(&format!("data/{key}")))
}

fn locate_entry(archive: &mut Archive, name: &str, file_len: usize) -> Result<Range<usize>> {
    let damaged = || error!(CorruptFile, "the archive's entry {} is missing or damaged", excerpt(name));
    let index = archive.index_for_name(name).ok_or_else(damaged)?;
    let entry = archive.by_index_raw(index).map_err(|_| damaged())?;
    let plain = entry.compression() == CompressionMethod::Stored && !entry.encrypted();
    ensure!(plain, Unsupported, "the archive was compressed after torch.save wrote it; use the original file");
    let end = entry.data_start().checked_add(entry.size()).filter(|end| *end <= file_len as u64).ok_or_else(damaged)?;
    Ok(entry.data_start() as usize..end as usize)
}

fn read_legacy(file: &Arc<MappedFile>) -> Result<NamedTensors> {
    let mut cursor = Cursor::new(file, 0);
    let mut next = || Pickle::read(&mut cursor);
    let magic = next()?;
    ensure!(matches!(magic.objects[magic.root], Object::Opaque), CorruptFile, "this pickle is not from torch.save");
    let (_version, _system, pickle, keys) = (next()?, next()?, next()?, next()?);

    let mut storages = HashMap::new();
    for id in (0..pickle.objects.len()).filter(|id| matches!(pickle.objects[*id], Object::Storage(_))) {
        let storage = Storage::read(&pickle, id)?;
        storages.insert(storage.key, storage);
    }
    // Each storage follows its length, in the order of `keys`.
    let mut places = HashMap::new();
    for key in keys.sequence(keys.root)? {
        let storage = storages.get(keys.text(*key)?).ok_or_else(malformed)?;
        let intact = cursor.unsigned(8)? == storage.len as u64;
        let start = cursor.position();
        cursor.take(storage.element.bytes(storage.len)? as u64)?;
        places.insert(storage.key, intact.then_some(start..cursor.position()));
    }
    read_state_dict(file, &pickle, |key| {
        places.get(key).cloned().flatten().ok_or_else(|| error!(CorruptFile, "its storage is missing or damaged"))
    })
}

fn read_state_dict(
    file: &Arc<MappedFile>,
    pickle: &Pickle,
    mut locate: impl FnMut(&str) -> Result<Range<usize>>,
) -> Result<NamedTensors> {
    let wrapped = WRAPPER_KEYS.iter().find_map(|wrapper| {
        pickle.entries(pickle.root).find(|(key, value)| key == wrapper && pickle.entries(*value).next().is_some())
    });
    let mut tensors = NamedTensors::new();
    for (name, value) in pickle.entries(wrapped.map_or(pickle.root, |(_, dict)| dict)) {
        let Object::Tensor(arguments) = pickle.objects[value] else { continue };
        ensure!(tensors.len() < MAX_TENSORS, Unsupported, "there are more than {MAX_TENSORS} tensors");
        let tensor = read_tensor(file, pickle, arguments, &mut locate);
        tensors
            .push((name.to_owned(), tensor.map_err(|cause| cause.within(format_args!("tensor {}", excerpt(name))))?));
    }
    ensure!(!tensors.is_empty(), Unsupported, "it holds no dict of tensors; save model.state_dict()");
    Ok(tensors)
}

fn read_tensor(
    file: &Arc<MappedFile>,
    pickle: &Pickle,
    arguments: Id,
    locate: &mut impl FnMut(&str) -> Result<Range<usize>>,
) -> Result<StoredTensor> {
    let &[storage, offset, shape, strides, ref rest @ ..] = pickle.sequence(arguments)? else {
        return Err(malformed());
    };
    // After `requires_grad` and the hooks come flags such as `neg`, which change the values.
    let flagged = rest.get(2).is_some_and(|flags| pickle.entries(*flags).next().is_some());
    ensure!(!flagged, Unsupported, "lazily negated or conjugated tensors are not supported");
    let sizes = |id| match pickle.sequence(id)? {
        items if items.len() > MAX_DIMENSIONS => Err(error!(Unsupported, "it has over {MAX_DIMENSIONS} dimensions")),
        items => items.iter().map(|item| pickle.size(*item)).collect::<Result<Vec<_>>>(),
    };
    let (storage, offset) = (Storage::read(pickle, storage)?, pickle.size(offset)?);
    let (shape, strides) = (sizes(shape)?, sizes(strides)?);
    let (count, storage_bytes) = (value_count(&shape)?, storage.element.bytes(storage.len)?);
    if storage_bytes > file.len() {
        return Err(cut_off(file.len(), storage_bytes as u64));
    }

    let axes = || shape.iter().zip(&strides);
    let span = match count {
        0 => Some(0),
        _ => axes().try_fold(1usize, |span, (len, stride)| span.checked_add((len - 1).checked_mul(*stride)?)),
    };
    let end = span.and_then(|span| span.checked_add(offset)).filter(|end| *end <= storage.len);
    let end = end.filter(|_| shape.len() == strides.len());
    let end = end.ok_or_else(|| error!(CorruptFile, "it reaches outside its storage"))?;
    let mut step = 1;
    let row_major = axes().rev().all(|(len, stride)| {
        let expected = step;
        step *= len;
        *len <= 1 || *stride == expected
    });

    let width = storage.element.bytes(1)?;
    let data = locate(storage.key).and_then(|place| {
        ensure!(place.len() >= storage_bytes, CorruptFile, "its storage is cut off");
        // Strides of zero would let a few bytes ask for any amount of memory.
        ensure!(count <= storage.len, Unsupported, "it is an expanded view; save it with .contiguous()");
        Ok(place.start + offset * width..place.start + end * width)
    });
    let strides = (!row_major && count > 0).then_some(strides);
    Ok(StoredTensor { file: file.clone(), element: storage.element, shape, strides, data })
}
