//! A parallel loop whose tasks write to separate allocations, such as pages of a cache or slots of state.
#![allow(unsafe_code, reason = "hands out parts of slices, once they are known not to overlap")]

use std::cell::Cell;
use std::ops::Range;

use super::{Compute, Disjoint};
use crate::tensor::RowsMut;

/// Some consecutive tokens, and the memory that they write to.
#[derive(Clone, Debug)]
pub struct Run {
    /// The index of what holds the memory.
    pub holder: usize,
    /// Where the first part begins in it.
    pub offset: usize,
    /// The tokens' rows in the batch.
    pub rows: Range<usize>,
}

/// How the memory of each [`Run`] is cut, as into heads.
#[derive(Clone, Copy, Debug)]
pub struct Parts {
    /// Parts in a run.
    pub count: usize,
    /// Elements in a part.
    pub len: usize,
}

/// An output in which each part has columns of its own.
pub struct Columns<'a> {
    /// `[rows, stride]`.
    pub data: &'a mut [f32],
    /// The width of the matrix.
    pub stride: usize,
    /// The columns of each part. The last may have fewer.
    pub part_width: usize,
}

/// Where a run's memory begins.
struct Place {
    run: usize,
    start: *mut u8,
}

// SAFETY: tasks only read a place. What it points to is cut into parts that do not overlap.
unsafe impl Sync for Place {}

thread_local!(static PLACES: Cell<Vec<Place>> = Cell::default());

impl Compute {
    /// Calls `task` for each part of each run, in parallel, with the indexes of both, the part's memory, and its rows
    /// and columns of `out`. `contents` gives a holder's memory.
    ///
    /// Panics if the memory of two runs overlaps or is out of bounds, or if there is an `out` and rows do not ascend.
    pub fn for_each_part<B, T: Send>(
        &self,
        holders: &mut [B],
        contents: impl Fn(&mut B) -> &mut [T],
        runs: &[Run],
        parts: Parts,
        out: Option<Columns>,
        task: impl Fn(usize, usize, &mut [T], Option<RowsMut>) + Sync,
    ) {
        let mut places = PLACES.take();
        locate(holders, contents, runs, parts.count.checked_mul(parts.len).expect("parts fit in memory"), &mut places);
        let out = out.map(|Columns { data, stride, part_width }| {
            assert!(
                runs.iter().flat_map(|run| [run.rows.start, run.rows.end]).chain([data.len() / stride]).is_sorted()
            );
            (Disjoint::new(data), stride, part_width)
        });
        self.for_each(runs.len().checked_mul(parts.count).expect("tasks can be counted"), |index| {
            let (Place { run, start }, part) = (&places[index / parts.count], index % parts.count);
            // SAFETY: `locate` checked that each run has its parts to itself, and each part comes once.
            let own = unsafe { std::slice::from_raw_parts_mut(start.cast::<T>().add(part * parts.len), parts.len) };
            let out = out.as_ref().map(|(data, stride, width)| {
                let [first, end] = [part, part + 1].map(|part| part.saturating_mul(*width).min(*stride));
                let (data, rows) = (data.address(0).cast_mut().cast(), runs[*run].rows.clone());
                // SAFETY: the rows are within the matrix and are this run's alone; the columns are this part's alone.
                unsafe { RowsMut::from_raw(data, *stride, rows, first..end) }
            });
            task(*run, part, own, out);
        });
        PLACES.set(places);
    }
}

/// Finds `len` elements for each run, and checks that they are its own.
fn locate<B, T>(
    holders: &mut [B],
    contents: impl Fn(&mut B) -> &mut [T],
    runs: &[Run],
    len: usize,
    places: &mut Vec<Place>,
) {
    places.clear();
    places.extend((0..runs.len()).map(|run| Place { run, start: std::ptr::null_mut() }));
    places.sort_unstable_by_key(|place| (runs[place.run].holder, runs[place.run].offset));
    let (mut holders, mut passed) = (holders.iter_mut(), 0);
    for places in places.chunk_by_mut(|a, b| runs[a.run].holder == runs[b.run].holder) {
        let holder = runs[places[0].run].holder;
        let (mut rest, mut taken) = (contents(holders.nth(holder - passed).expect("a run's holder exists")), 0);
        passed = holder + 1;
        for place in places {
            let offset = runs[place.run].offset;
            let own;
            (own, rest) = rest[offset.checked_sub(taken).expect("runs do not overlap")..].split_at_mut(len);
            (place.start, taken) = (own.as_mut_ptr().cast(), offset + len);
        }
    }
}
