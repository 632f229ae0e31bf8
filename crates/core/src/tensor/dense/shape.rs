//! Limits on shapes, and broadcasting.

use crate::{Result, ensure, error};

const MAX_RANK: usize = 16;
const MAX_ELEMENTS: usize = u32::MAX as usize;

/// The number of values in `shape`. An empty axis does not excuse absurd others, so no partial product overflows.
pub(crate) fn element_count(operation: &str, shape: &[usize]) -> Result<usize> {
    ensure!(shape.len() <= MAX_RANK, InvalidArgument, "{operation}: a shape has at most {MAX_RANK} axes");
    let bound = shape.iter().fold(1usize, |count, &length| count.saturating_mul(length.max(1)));
    ensure!(
        bound <= MAX_ELEMENTS,
        InvalidArgument,
        "{operation}: shape {shape:?} is past the limit of {MAX_ELEMENTS} elements"
    );
    Ok(shape.iter().product())
}

/// `shape` seen as `[before, length, after]` around `axis`.
pub(super) fn around(operation: &str, shape: &[usize], axis: usize) -> Result<[usize; 3]> {
    let length =
        shape.get(axis).ok_or_else(|| error!(InvalidArgument, "{operation}: shape {shape:?} has no axis {axis}"))?;
    Ok([shape[..axis].iter().product(), *length, shape[axis + 1..].iter().product()])
}

/// An axis of a broadcast result, and how far each operand moves along it.
#[derive(Clone, Copy)]
pub(super) struct Axis {
    pub length: usize,
    pub strides: [usize; 2],
}

/// How two shapes line up under NumPy's rules.
pub(super) struct Broadcast {
    pub shape: Vec<usize>,
    /// Innermost first, and merged wherever both operands allow it. Never empty.
    pub axes: Vec<Axis>,
}

impl Broadcast {
    pub fn new(shapes: [&[usize]; 2]) -> Option<Self> {
        let (mut shape, mut axes, mut sizes) = (Vec::new(), Vec::<Axis>::new(), [1, 1]);
        for from_last in 0..shapes[0].len().max(shapes[1].len()) {
            let lengths = shapes.map(|shape| shape.iter().nth_back(from_last).copied().unwrap_or(1));
            let length = if lengths[0] == 1 { lengths[1] } else { lengths[0] };
            if lengths[1] != length && lengths[1] != 1 {
                return None;
            }
            let strides = [0, 1].map(|side| if lengths[side] == 1 { 0 } else { sizes[side] });
            sizes = [0, 1].map(|side| sizes[side] * lengths[side]);
            shape.insert(0, length);
            match axes.last_mut() {
                _ if length == 1 => {}
                Some(inner) if strides == inner.strides.map(|stride| stride * inner.length) => inner.length *= length,
                _ => axes.push(Axis { length, strides }),
            }
        }
        if axes.is_empty() {
            axes.push(Axis { length: 1, strides: [1, 1] });
        }
        Some(Self { shape, axes })
    }

    /// The element of each operand that element `index` of the result comes from.
    pub fn sources(&self, mut index: usize) -> [usize; 2] {
        let mut sources = [0, 0];
        for Axis { length, strides } in &self.axes {
            sources = [0, 1].map(|side| sources[side] + index % length * strides[side]);
            index /= length;
        }
        sources
    }
}
