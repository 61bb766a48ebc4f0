//! `.safetensors`: the length of a JSON header, the header, then every tensor's values.

use std::cmp::Reverse;
use std::io::{self, Read, Seek, SeekFrom, Write};

use safetensors::Dtype as Stored;
use safetensors::tensor::{Metadata, TensorInfo as StoredInfo};

use super::copy::copy_exactly;
use super::dtype::Dtype;
use super::layout::{Layout, TensorInfo};
use super::problem::{CUT, Problem, quote, refuse, zeroed};
use super::tensors::Tensors;

/// Room for the most tensors that we take, with long names.
const MAX_HEADER: u64 = 16 << 20;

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
fn header(file: &mut impl Read, size: u64, mut room: usize) -> Result<(Layout, Vec<u64>), Problem> {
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
    let metadata: Metadata = serde_json::from_slice(&header).map_err(|error| {
        let error = quote(&error.to_string());
        Problem(format!("its safetensors header is damaged ({error}); save it again"))
    })?;

    let stored = metadata.tensors();
    let mut infos = Vec::new();
    for name in metadata.offset_keys() {
        let StoredInfo { dtype, shape, .. } = stored[&name];
        let Some(&(dtype, _)) = TYPES.iter().find(|pair| pair.1 == *dtype) else {
            refuse!("tensor {} has the type {dtype}; save it as f16 or wider", quote(&name));
        };
        let info = TensorInfo { name, dtype, shape: shape.clone() };
        info.check_size(room)?;
        room -= info.values();
        infos.push(info);
    }
    let layout = Layout::new(infos)?;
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
    let mut tensors = Vec::new();
    let mut offset = 0;
    for info in layout.tensors() {
        tensors.push((info, offset));
        offset += info.bytes() as u64;
    }
    // Widest first, so that every tensor is aligned for readers that map the file.
    tensors.sort_by_key(|(info, _)| Reverse(info.dtype.width()));

    let mut entries = Vec::new();
    let mut end = 0;
    for (info, _) in &tensors {
        let name = match info.name.as_str() {
            "" => "arr_0",
            "__metadata__" => {
                return Err(io::Error::other("\"__metadata__\" is reserved; use .npz"));
            }
            name => name,
        };
        let dtype = TYPES.iter().find(|pair| pair.0 == info.dtype).expect("all are listed").1;
        let data_offsets = (end, end + info.bytes());
        end = data_offsets.1;
        entries.push((name.into(), StoredInfo { dtype, shape: info.shape.clone(), data_offsets }));
    }
    let mut header = serde_json::to_vec(&Metadata::new(None, entries).map_err(io::Error::other)?)?;
    header.resize(header.len().next_multiple_of(8), b' ');
    out.write_all(&(header.len() as u64).to_le_bytes())?;
    out.write_all(&header)?;
    for (info, offset) in tensors {
        data.seek(SeekFrom::Start(offset))?;
        copy_exactly(&mut data, info.bytes(), &mut out)?;
    }
    Ok(())
}
