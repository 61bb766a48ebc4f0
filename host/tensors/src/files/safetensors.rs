//! `.safetensors`: the length of a JSON header, the header, then every tensor's values.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Read, Seek, SeekFrom, Write};

use safetensors::Dtype as Stored;
use safetensors::tensor::{Metadata, TensorInfo as StoredInfo};
use serde::Serialize;
use serde::de::IgnoredAny;

use super::copy::copy_exactly;
use super::dtype::Dtype;
use super::entries::Entries;
use super::layout::{Layout, TensorInfo};
use super::problem::{CUT, Problem, quote, refuse, zeroed};
use super::tensors::Tensors;

/// Room for the most tensors that we take, with long names.
pub(super) const MAX_HEADER: u64 = 16 << 20;
const METADATA: &str = "__metadata__";

const TYPES: [(Dtype, Stored); 13] = [
    (Dtype::F16, Stored::F16),
    (Dtype::Bf16, Stored::BF16),
    (Dtype::F32, Stored::F32),
    (Dtype::F64, Stored::F64),
    (Dtype::I8, Stored::I8),
    (Dtype::I16, Stored::I16),
    (Dtype::I32, Stored::I32),
    (Dtype::I64, Stored::I64),
    (Dtype::U8, Stored::U8),
    (Dtype::U16, Stored::U16),
    (Dtype::U32, Stored::U32),
    (Dtype::U64, Stored::U64),
    (Dtype::U8, Stored::BOOL),
];

pub(super) fn layout(mut file: impl Read, size: u64, room: usize) -> Result<Layout, Problem> {
    header(&mut file, size, room).map(|(layout, _)| layout)
}

/// The layout, and where in the file each of its tensors begins.
pub(super) fn header(
    file: &mut impl Read,
    size: u64,
    mut room: usize,
) -> Result<(Layout, Vec<u64>), Problem> {
    let mut length = [0; 8];
    file.read_exact(&mut length)?;
    let length = u64::from_le_bytes(length);
    if length > MAX_HEADER {
        refuse!(
            "its header claims {length} bytes; the limit is {MAX_HEADER}, so it is damaged or not \
             a safetensors file"
        );
    }
    let start = 8 + length;
    if start > size {
        refuse!("it ends within its header; {CUT}");
    }
    let mut header = vec![0; length as usize];
    file.read_exact(&mut header)?;
    let damaged = |error: serde_json::Error| {
        let error = quote(&error.to_string());
        Problem(format!("its safetensors header is damaged ({error}); save it again"))
    };
    let metadata: Metadata = serde_json::from_slice(&header).map_err(damaged)?;
    let Entries::<IgnoredAny>(names) = serde_json::from_slice(&header).map_err(damaged)?;

    let stored = metadata.tensors();
    let mut listed = Vec::new();
    for (name, _) in names {
        let Some(StoredInfo { dtype: kind, shape, .. }) = stored.get(&name) else { continue };
        let Some(&(dtype, _)) = TYPES.iter().find(|pair| pair.1 == *kind) else {
            refuse!("tensor {} has the type {kind}; save it as f16 or wider", quote(&name));
        };
        let info = TensorInfo { name, dtype, shape: shape.clone() };
        info.check_size(room)?;
        room -= info.values();
        listed.push((info, *kind == Stored::BOOL));
    }
    let notes = metadata.metadata().clone().into_iter().flatten().collect();
    let layout = Layout::with_masks(listed)?.with_metadata(notes);
    let (needed, present) = (layout.bytes() as u64, size - start);
    if present < needed {
        refuse!("its tensors need {needed} bytes, but {present} follow the header; {CUT}");
    }
    if present > needed {
        refuse!("{} bytes follow the last tensor; save it again", present - needed);
    }
    let begins = |info: &TensorInfo| start + stored[&info.name].data_offsets.0 as u64;
    let starts = layout.tensors().iter().map(begins).collect();
    Ok((layout, starts))
}

pub(super) fn read(mut file: impl Read + Seek, size: u64, room: usize) -> Result<Tensors, Problem> {
    let (layout, starts) = header(&mut file, size, room)?;
    let mut data = zeroed(layout.bytes())?;
    let mut offset = 0;
    for (info, start) in layout.tensors().iter().zip(starts) {
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(&mut data[offset..][..info.bytes()])?;
        offset += info.bytes();
    }
    Tensors::new(layout, data)
}

pub(super) fn write(
    layout: &Layout,
    mut data: impl Read + Seek,
    mut out: impl Write,
) -> io::Result<()> {
    let tensors = layout.tensors();
    // The header has the layout's order. So have the values, if that leaves every tensor aligned
    // for readers that map the file; otherwise the widest go first.
    let mut stored: Vec<usize> = layout.order().collect();
    let mut starts = place(tensors, &stored);
    if tensors.iter().zip(&starts).any(|(info, start)| start % info.dtype.width() != 0) {
        stored.sort_by_key(|&tensor| Reverse(tensors[tensor].dtype.width()));
        starts = place(tensors, &stored);
    }

    let mut entries = Vec::new();
    if !layout.metadata().is_empty() {
        entries.push((METADATA.into(), Entry::Metadata(layout.metadata())));
    }
    for tensor in layout.order() {
        let (info, start) = (&tensors[tensor], starts[tensor]);
        let name = match info.name.as_str() {
            "" => "arr_0",
            METADATA => return Err(io::Error::other("\"__metadata__\" is reserved; use .npz")),
            name => name,
        };
        let dtype = TYPES.iter().find(|pair| pair.0 == info.dtype).expect("all are listed").1;
        let dtype = if layout.is_mask(tensor) { Stored::BOOL } else { dtype };
        let (shape, data_offsets) = (info.shape.clone(), (start, start + info.bytes()));
        entries.push((name.into(), Entry::Tensor(StoredInfo { dtype, shape, data_offsets })));
    }
    let mut header = serde_json::to_vec(&Entries(entries))?;
    header.resize(header.len().next_multiple_of(8), b' ');
    out.write_all(&(header.len() as u64).to_le_bytes())?;
    out.write_all(&header)?;
    let offsets = layout.offsets();
    for tensor in stored {
        data.seek(SeekFrom::Start(offsets[tensor] as u64))?;
        copy_exactly(&mut data, tensors[tensor].bytes(), &mut out)?;
    }
    Ok(())
}

/// A value in the header.
#[derive(Serialize)]
#[serde(untagged)]
enum Entry<'a> {
    Metadata(&'a BTreeMap<String, String>),
    Tensor(StoredInfo),
}

/// Where each tensor starts, if their values follow each other in `order`.
fn place(tensors: &[TensorInfo], order: &[usize]) -> Vec<usize> {
    let (mut starts, mut end) = (vec![0; tensors.len()], 0);
    for &tensor in order {
        starts[tensor] = end;
        end += tensors[tensor].bytes();
    }
    starts
}
