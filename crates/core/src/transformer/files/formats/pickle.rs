//! Reads the part of Python's pickle format that state dicts use. Nothing is called: the few globals that make tensors
//! are recognised by name, and any other is refused.

use std::collections::HashMap;

use crate::tensor::DType;
use crate::transformer::files::excerpt;
use crate::transformer::files::mapped::Cursor;
use crate::transformer::files::stored::Element;
use crate::{Error, Result, ensure, error};

/// A tensor takes about 30 instructions, and no instruction adds more than one object.
const MAX_INSTRUCTIONS: usize = 1 << 21;

/// An index into [`Pickle::objects`]. With indexes, cycles and deep nesting need no recursion, not even to drop them.
pub type Id = usize;

pub enum Object<'a> {
    /// `None`, or a number that no tensor needs.
    Opaque,
    Integer(i64),
    Text(&'a str),
    /// A tuple or a list.
    Sequence(Vec<Id>),
    /// Keys and values in turn.
    Dict(Vec<Id>),
    DictClass,
    TensorBuilder,
    ParameterBuilder,
    StorageClass(Element),
    /// The tuple that names a storage: `('storage', class, key, device, length)`.
    Storage(Id),
    /// The arguments of a tensor: `(storage, offset, shape, strides, ...)`.
    Tensor(Id),
}

/// The objects of one pickle.
#[derive(Default)]
pub struct Pickle<'a> {
    pub objects: Vec<Object<'a>>,
    pub root: Id,
    stack: Vec<Id>,
    marks: Vec<usize>,
    memo: HashMap<u64, Id>,
}

pub fn malformed() -> Error {
    error!(CorruptFile, "its pickle is damaged, or is not a state dict")
}

fn text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| malformed())
}

fn line<'a>(cursor: &mut Cursor<'a>) -> Result<&'a str> {
    let len = cursor.rest().iter().take(256).position(|byte| *byte == b'\n').ok_or_else(malformed)?;
    text(&cursor.take(len as u64 + 1)?[..len])
}

fn global(module: &str, name: &str) -> Result<Object<'static>> {
    Ok(match (module, name) {
        ("collections", "OrderedDict") => Object::DictClass,
        ("torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2") => Object::TensorBuilder,
        ("torch._utils", "_rebuild_parameter") => Object::ParameterBuilder,
        ("torch", "FloatStorage") => Object::StorageClass(Element::Weight(DType::F32)),
        ("torch", "HalfStorage") => Object::StorageClass(Element::Weight(DType::F16)),
        ("torch", "BFloat16Storage") => Object::StorageClass(Element::Weight(DType::BF16)),
        ("torch", "DoubleStorage") => Object::StorageClass(Element::F64),
        ("torch", "LongStorage") => Object::StorageClass(Element::Signed(8)),
        ("torch", "IntStorage") => Object::StorageClass(Element::Signed(4)),
        ("torch", "ShortStorage") => Object::StorageClass(Element::Signed(2)),
        ("torch", "CharStorage") => Object::StorageClass(Element::Signed(1)),
        ("torch", "ByteStorage" | "BoolStorage") => Object::StorageClass(Element::Unsigned(1)),
        _ => {
            return Err(error!(
                Unsupported,
                "its pickle refers to {}.{}, which is refused: only plain tensors are read. \
                 Save model.state_dict(), or use safetensors",
                excerpt(module),
                excerpt(name)
            ));
        }
    })
}

impl<'a> Pickle<'a> {
    /// Reads one pickle, and leaves `cursor` after it.
    pub fn read(cursor: &mut Cursor<'a>) -> Result<Self> {
        const STOP: u8 = b'.';
        let mut pickle = Self::default();
        for _ in 0..MAX_INSTRUCTIONS {
            let opcode = cursor.unsigned(1)? as u8;
            if opcode == STOP {
                pickle.root = pickle.pop()?;
                return Ok(pickle);
            }
            if let Some(object) = pickle.step(opcode, cursor)? {
                pickle.stack.push(pickle.objects.len());
                pickle.objects.push(object);
            }
        }
        Err(error!(Unsupported, "its pickle has more than {MAX_INSTRUCTIONS} instructions"))
    }

    /// Follows one instruction, and returns the object that it makes. Comments give the names from `pickletools`.
    fn step(&mut self, opcode: u8, cursor: &mut Cursor<'a>) -> Result<Option<Object<'a>>> {
        Ok(Some(match opcode {
            b'N' => Object::Opaque,                                                      // NONE
            b'G' => cursor.take(8).map(|_| Object::Opaque)?,                             // BINFLOAT
            0x88 | 0x89 => Object::Integer((opcode == 0x88).into()),                     // NEWTRUE, NEWFALSE
            b'K' => Object::Integer(cursor.unsigned(1)? as i64),                         // BININT1
            b'M' => Object::Integer(cursor.unsigned(2)? as i64),                         // BININT2
            b'J' => Object::Integer(cursor.signed(4)?),                                  // BININT
            b'U' | 0x8c => Object::Text(text(cursor.counted(1)?)?), // SHORT_BINSTRING, SHORT_BINUNICODE
            b'T' | b'X' => Object::Text(text(cursor.counted(4)?)?), // BINSTRING, BINUNICODE
            b')' | b']' => Object::Sequence(Vec::new()),            // EMPTY_TUPLE, EMPTY_LIST
            b't' => Object::Sequence(self.pop_to_mark()?),          // TUPLE
            0x85..=0x87 => Object::Sequence(self.pop_many(usize::from(opcode - 0x84))?), // TUPLE1 to TUPLE3
            b'}' => Object::Dict(Vec::new()),                       // EMPTY_DICT
            b'Q' => Object::Storage(self.pop()?),                   // BINPERSID
            b'c' => global(line(cursor)?, line(cursor)?)?,          // GLOBAL
            // STACK_GLOBAL
            0x93 => {
                let (name, module) = (self.pop()?, self.pop()?);
                global(self.text(module)?, self.text(name)?)?
            }
            // LONG1
            0x8a => match cursor.counted(1)? {
                [] => Object::Integer(0),
                bytes if bytes.len() <= 8 => Object::Integer(Cursor::new(bytes, 0).signed(bytes.len())?),
                _ => Object::Opaque,
            },
            b'R' => return self.reduce(), // REDUCE
            _ => return self.rearrange(opcode, cursor).map(|()| None),
        }))
    }

    /// The instructions that make no object.
    fn rearrange(&mut self, opcode: u8, cursor: &mut Cursor) -> Result<()> {
        match opcode {
            0x80 => drop(cursor.take(1)?),             // PROTO
            0x95 => drop(cursor.take(8)?),             // FRAME
            b'(' => self.marks.push(self.stack.len()), // MARK
            b'b' => drop(self.pop()?),                 // BUILD: a state dict's attributes
            // BINPUT, LONG_BINPUT, MEMOIZE
            b'q' | b'r' | 0x94 => {
                let key = match opcode {
                    b'q' => cursor.unsigned(1)?,
                    b'r' => cursor.unsigned(4)?,
                    _ => self.memo.len() as u64,
                };
                self.memo.insert(key, *self.stack.last().ok_or_else(malformed)?);
            }
            // BINGET, LONG_BINGET
            b'h' | b'j' => {
                let key = cursor.unsigned(if opcode == b'h' { 1 } else { 4 })?;
                self.stack.push(*self.memo.get(&key).ok_or_else(malformed)?);
            }
            // APPEND, SETITEM, APPENDS, SETITEMS
            b'a' | b's' | b'e' | b'u' => {
                let items = match opcode {
                    b'a' => self.pop_many(1)?,
                    b's' => self.pop_many(2)?,
                    _ => self.pop_to_mark()?,
                };
                match &mut self.objects[*self.stack.last().ok_or_else(malformed)?] {
                    Object::Sequence(list) | Object::Dict(list) => list.extend(items),
                    _ => return Err(malformed()),
                }
            }
            _ => {
                return Err(error!(
                    Unsupported,
                    "its pickle has the instruction {opcode:#04x}, which no state dict needs"
                ));
            }
        }
        Ok(())
    }

    fn reduce(&mut self) -> Result<Option<Object<'a>>> {
        let (arguments, callable) = (self.pop()?, self.pop()?);
        match (&self.objects[callable], self.sequence(arguments)?) {
            (Object::DictClass, []) => Ok(Some(Object::Dict(Vec::new()))),
            (Object::TensorBuilder, _) => Ok(Some(Object::Tensor(arguments))),
            (Object::ParameterBuilder, &[tensor, ..]) => {
                self.stack.push(tensor);
                Ok(None)
            }
            _ => Err(malformed()),
        }
    }

    fn pop(&mut self) -> Result<Id> {
        self.stack.pop().ok_or_else(malformed)
    }

    fn pop_many(&mut self, count: usize) -> Result<Vec<Id>> {
        Ok(self.stack.split_off(self.stack.len().checked_sub(count).ok_or_else(malformed)?))
    }

    fn pop_to_mark(&mut self) -> Result<Vec<Id>> {
        let mark = self.marks.pop().filter(|mark| *mark <= self.stack.len()).ok_or_else(malformed)?;
        Ok(self.stack.split_off(mark))
    }

    pub fn text(&self, id: Id) -> Result<&'a str> {
        const MAX_BYTES: usize = 1024;
        let Object::Text(text) = self.objects[id] else { return Err(malformed()) };
        ensure!(text.len() <= MAX_BYTES, CorruptFile, "a name in its pickle has {} bytes", text.len());
        Ok(text)
    }

    pub fn size(&self, id: Id) -> Result<usize> {
        let Object::Integer(value) = self.objects[id] else { return Err(malformed()) };
        value.try_into().map_err(|_| malformed())
    }

    pub fn sequence(&self, id: Id) -> Result<&[Id]> {
        if let Object::Sequence(items) = &self.objects[id] { Ok(items) } else { Err(malformed()) }
    }

    /// The entries of a dict whose keys are text; none for any other object.
    pub fn entries(&self, id: Id) -> impl Iterator<Item = (&'a str, Id)> {
        let items = if let Object::Dict(items) = &self.objects[id] { &items[..] } else { &[] };
        items.as_chunks().0.iter().filter_map(|&[key, value]| Some((self.text(key).ok()?, value)))
    }
}
