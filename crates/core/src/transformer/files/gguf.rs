//! The GGUF container. Opening a file only notes where its values are; they are read in place when asked for.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use super::mapped::{Cursor, MappedFile};
use super::text::excerpt;
use crate::{Result, ensure, error};

/// The most tensors in one model.
pub const MAX_TENSORS: usize = 1 << 18;
const MAX_KEYS: u64 = 1 << 16;
const MAX_NAME_BYTES: usize = 1024;
const MAX_ARRAY_LEN: u64 = 1 << 24;
const MAX_DIMENSIONS: u64 = 4;
const DEFAULT_ALIGNMENT: i64 = 32;

/// The type of a metadata value. Numbers carry their width in bytes.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Unsigned(usize),
    Signed(usize),
    Float(usize),
    Bool,
    String,
    Array,
}

impl Kind {
    fn read(cursor: &mut Cursor) -> Result<Self> {
        use Kind::*;
        #[rustfmt::skip]
        const BY_ID: [Kind; 13] = [
            Unsigned(1), Signed(1), Unsigned(2), Signed(2), Unsigned(4), Signed(4), Float(4), Bool, String, Array,
            Unsigned(8), Signed(8), Float(8),
        ];
        let id = cursor.unsigned(4)?;
        BY_ID.get(id as usize).copied().ok_or_else(|| error!(CorruptFile, "{id} is no type of GGUF value"))
    }

    /// Moves past `count` values.
    fn skip(self, cursor: &mut Cursor, count: u64, depth: usize) -> Result<()> {
        match self {
            Self::Unsigned(width) | Self::Signed(width) | Self::Float(width) => {
                cursor.take(count * width as u64).map(drop)
            }
            Self::Bool => cursor.take(count).map(drop),
            Self::String => (0..count).try_for_each(|_| cursor.counted(8).map(drop)),
            Self::Array => (0..count).try_for_each(|_| {
                ensure!(depth < 8, CorruptFile, "arrays are nested too deeply");
                let (kind, len) = Self::read_array_header(cursor)?;
                kind.skip(cursor, len, depth + 1)
            }),
        }
    }

    fn read_array_header(cursor: &mut Cursor) -> Result<(Self, u64)> {
        let (kind, len) = (Self::read(cursor)?, cursor.unsigned(8)?);
        ensure!(len <= MAX_ARRAY_LEN, CorruptFile, "an array claims {len} values; the limit is {MAX_ARRAY_LEN}");
        Ok((kind, len))
    }

    fn integer(self, cursor: &mut Cursor) -> Option<i64> {
        match self {
            Self::Unsigned(width) => cursor.unsigned(width).ok()?.try_into().ok(),
            Self::Signed(width) => cursor.signed(width).ok(),
            Self::Bool => cursor.signed(1).ok(),
            _ => None,
        }
    }

    /// `None` for a number that is not finite, and for an array.
    fn json(self, cursor: &mut Cursor) -> Option<Value> {
        match self {
            Self::Bool => Some(Value::Bool(self.integer(cursor)? != 0)),
            Self::Float(_) => serde_json::Number::from_f64(self.float(cursor)?).map(Value::Number),
            Self::String => str::from_utf8(cursor.counted(8).ok()?).ok().map(Value::from),
            _ => self.integer(cursor).map(Value::from),
        }
    }

    fn float(self, cursor: &mut Cursor) -> Option<f64> {
        match self {
            Self::Float(4) => Some(f32::from_bits(cursor.unsigned(4).ok()? as u32).into()),
            Self::Float(_) => Some(f64::from_bits(cursor.unsigned(8).ok()?)),
            _ => self.integer(cursor).map(|value| value as f64),
        }
    }
}

/// An entry of the tensor table, not yet checked against the file's length.
pub(super) struct GgufTensor {
    pub name: String,
    /// Outermost first, as in PyTorch; the file has the reverse order.
    pub shape: Vec<usize>,
    pub type_id: u64,
    /// From the start of the file.
    pub offset: u64,
}

/// One GGUF file. Its getters return `None` for an absent key, and an error for a value of another type.
pub struct GgufFile {
    pub(super) file: Arc<MappedFile>,
    pub(super) tensors: Vec<GgufTensor>,
    /// Each value's type and position.
    values: BTreeMap<String, (Kind, usize)>,
}

fn read_name(cursor: &mut Cursor) -> Result<String> {
    let name = cursor.counted(8)?;
    ensure!(name.len() <= MAX_NAME_BYTES, CorruptFile, "a name in the header has {} bytes", name.len());
    Ok(String::from_utf8_lossy(name).into_owned())
}

impl GgufFile {
    /// Maps the file and checks its header.
    pub fn open(path: &Path) -> Result<Self> {
        let mut gguf = Self { file: Arc::new(MappedFile::open(path)?), tensors: Vec::new(), values: BTreeMap::new() };
        gguf.read_header().map_err(|cause| cause.within(path.display()))?;
        Ok(gguf)
    }

    fn read_header(&mut self) -> Result<()> {
        let mut cursor = Cursor::new(&self.file, 0);
        match cursor.take(4)? {
            b"GGUF" => {}
            b"lmgg" | b"fmgg" | b"tjgg" => return Err(error!(Unsupported, "this is GGML, the format before GGUF")),
            _ => return Err(error!(CorruptFile, "this is not a GGUF file: it does not start with \"GGUF\"")),
        }
        let version = cursor.unsigned(4)? as u32;
        ensure!(!matches!(version.swap_bytes(), 2 | 3), Unsupported, "big-endian GGUF files are not supported");
        ensure!(matches!(version, 2 | 3), Unsupported, "GGUF version {version} is not supported, only 2 and 3");
        let (tensors, keys) = (cursor.unsigned(8)?, cursor.unsigned(8)?);
        ensure!(tensors <= MAX_TENSORS as u64, CorruptFile, "it claims {tensors} tensors; the limit is {MAX_TENSORS}");
        ensure!(keys <= MAX_KEYS, CorruptFile, "it claims {keys} metadata keys; the limit is {MAX_KEYS}");

        for _ in 0..keys {
            let (key, kind) = (read_name(&mut cursor)?, Kind::read(&mut cursor)?);
            ensure!(!self.values.contains_key(&key), CorruptFile, "the key {} appears twice", excerpt(&key));
            self.values.insert(key, (kind, cursor.position()));
            kind.skip(&mut cursor, 1, 0)?;
        }
        for _ in 0..tensors {
            let (name, rank) = (read_name(&mut cursor)?, cursor.unsigned(4)?);
            ensure!(rank <= MAX_DIMENSIONS, CorruptFile, "tensor {} claims {rank} dimensions", excerpt(&name));
            let mut shape = (0..rank).map(|_| Ok(cursor.unsigned(8)? as usize)).collect::<Result<Vec<_>>>()?;
            shape.reverse();
            self.tensors.push(GgufTensor { name, shape, type_id: cursor.unsigned(4)?, offset: cursor.unsigned(8)? });
        }

        let alignment = self.integer("general.alignment")?.unwrap_or(DEFAULT_ALIGNMENT);
        ensure!((1..=1 << 30).contains(&alignment), CorruptFile, "general.alignment is {alignment}");
        let data_start = (cursor.position() as u64).next_multiple_of(alignment as u64);
        self.tensors.iter_mut().for_each(|tensor| tensor.offset = tensor.offset.saturating_add(data_start));
        Ok(())
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Fails if the file has changed since it was opened, which makes what was read from it void.
    pub fn ensure_unchanged(&self) -> Result<()> {
        self.file.ensure_unchanged()
    }

    /// The metadata keys, in alphabetical order.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str)
    }

    fn value<'a, T>(
        &'a self,
        key: &str,
        expected: &str,
        read: impl FnOnce(Kind, &mut Cursor<'a>) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(&(kind, position)) = self.values.get(key) else { return Ok(None) };
        let value = read(kind, &mut Cursor::new(&self.file, position));
        value.map(Some).ok_or_else(|| error!(CorruptFile, "the GGUF key {} is not {expected}", excerpt(key)))
    }

    fn array<'a, T>(
        &'a self,
        key: &str,
        expected: &str,
        read: impl Fn(Kind, &mut Cursor<'a>) -> Option<T>,
    ) -> Result<Option<Vec<T>>> {
        self.value(key, expected, |kind, cursor| {
            let (element, len) = Kind::read_array_header(cursor).ok().filter(|_| kind == Kind::Array)?;
            (0..len).map(|_| read(element, cursor)).collect()
        })
    }

    /// A string, a boolean, a finite number, or a short array of those.
    pub fn json(&self, key: &str) -> Result<Option<Value>> {
        const MAX_LEN: u64 = 4096;
        self.value(key, "a finite number, a string or a short list", |kind, cursor| {
            if kind != Kind::Array {
                return kind.json(cursor);
            }
            let (element, len) = Kind::read_array_header(cursor).ok().filter(|(_, len)| *len <= MAX_LEN)?;
            (0..len).map(|_| element.json(cursor)).collect()
        })
    }

    /// A string.
    pub fn string(&self, key: &str) -> Result<Option<&str>> {
        self.value(key, "a UTF-8 string", |kind, cursor| {
            str::from_utf8(cursor.counted(8).ok().filter(|_| kind == Kind::String)?).ok()
        })
    }

    /// An integer of any width.
    pub fn integer(&self, key: &str) -> Result<Option<i64>> {
        self.value(key, "an integer", Kind::integer)
    }

    /// A number of any type.
    pub fn float(&self, key: &str) -> Result<Option<f64>> {
        self.value(key, "a number", Kind::float)
    }

    /// A boolean.
    pub fn bool(&self, key: &str) -> Result<Option<bool>> {
        self.value(key, "a boolean", |kind, cursor| Some(kind.integer(cursor)? != 0))
    }

    /// An array of strings, borrowed from the file. They are bytes, since some vocabularies hold invalid UTF-8.
    pub fn strings(&self, key: &str) -> Result<Option<Vec<&[u8]>>> {
        self.array(key, "an array of strings", |kind, cursor| cursor.counted(8).ok().filter(|_| kind == Kind::String))
    }

    /// An array of numbers.
    pub fn floats(&self, key: &str) -> Result<Option<Vec<f32>>> {
        self.array(key, "an array of numbers", |kind, cursor| Some(kind.float(cursor)? as f32))
    }

    /// An array of integers or booleans.
    pub fn integers(&self, key: &str) -> Result<Option<Vec<i32>>> {
        self.array(key, "an array of integers", |kind, cursor| kind.integer(cursor)?.try_into().ok())
    }
}

/// Every part of a split file such as `model-00002-of-00003.gguf`, in order; otherwise `path` alone. The first part
/// holds the metadata.
pub fn shard_paths(path: &Path) -> Vec<PathBuf> {
    let split = || {
        let (name, extension) = (path.file_stem()?.to_str()?, path.extension()?.to_str()?);
        let (name, count) = name.rsplit_once("-of-")?;
        let (name, number) = name.rsplit_once('-')?;
        let parse = |digits: &str| digits.parse::<u32>().ok().filter(|_| digits.len() == 5);
        let parts = 1..=parse(count)?;
        let part = |number| path.with_file_name(format!("{name}-{number:05}-of-{count}.{extension}"));
        parts.contains(&parse(number)?).then(|| parts.map(part).collect())
    };
    split().unwrap_or_else(|| vec![path.to_owned()])
}
