//! NumPy's `.npy`: a header that is a Python literal, then the values.

use std::io::{self, Read, Write};

use npyz::{Endianness, NpyHeader, Order, TypeChar};

use super::copy::copy_exactly;
use super::dtype::Dtype;
use super::format::NPY_MAGIC;
use super::layout::{Layout, MAX_VALUES, Shape, TensorInfo};
use super::problem::{CUT, Problem, refuse, zeroed};
use super::tensors::Tensors;

/// NumPy's own limit.
const MAX_HEADER: usize = 10_000;

/// Each type's kind in a header. NumPy has no bf16.
const KINDS: [(Dtype, TypeChar); 11] = [
    (Dtype::F16, TypeChar::Float),
    (Dtype::F32, TypeChar::Float),
    (Dtype::F64, TypeChar::Float),
    (Dtype::I8, TypeChar::Int),
    (Dtype::I16, TypeChar::Int),
    (Dtype::I32, TypeChar::Int),
    (Dtype::I64, TypeChar::Int),
    (Dtype::U8, TypeChar::Uint),
    (Dtype::U16, TypeChar::Uint),
    (Dtype::U32, TypeChar::Uint),
    (Dtype::U64, TypeChar::Uint),
];

pub(super) fn layout(mut file: impl Read, size: u64, max_values: usize) -> Result<Layout, Problem> {
    Layout::with_masks(vec![Array::open(&mut file, "", size, max_values)?.listed()])
}

pub(super) fn read(mut file: impl Read, size: u64, max_values: usize) -> Result<Tensors, Problem> {
    let array = Array::open(&mut file, "", size, max_values)?;
    let mut data = zeroed(array.info.bytes())?;
    array.read_values(&mut file, &mut data)?;
    Tensors::new(Layout::with_masks(vec![array.listed()])?, data)
}

/// An array whose header has been read and checked against the size of its file.
pub(super) struct Array {
    pub info: TensorInfo,
    is_mask: bool,
    big_endian: bool,
    fortran: bool,
}

impl Array {
    /// Reads the header of a file of `size` bytes, leaving `file` at the first value.
    pub fn open(file: &mut impl Read, name: &str, size: u64, room: usize) -> Result<Self, Problem> {
        let bytes = header_bytes(file)?;
        let header = NpyHeader::from_reader(&bytes[..]).map_err(|_| damaged())?;
        let npyz::DType::Plain(descr) = header.dtype() else { return Err(damaged()) };
        let dtype = match (descr.type_char(), descr.size_field()) {
            (TypeChar::Object, _) => refuse!(
                "it holds Python objects as a pickle, which can run code and is never read; save \
                 plain numeric arrays, with numpy.savez if there are several"
            ),
            (TypeChar::Bool, 1) => Dtype::U8,
            (TypeChar::RawData, 2) => refuse!(
                "its type is '{descr}', which is what NumPy makes of bfloat16, and names no number; \
                 save it with safetensors, which has bf16, or with .astype('float32')"
            ),
            (TypeChar::Float, 12 | 16) => refuse!(
                "it holds long doubles, whose bytes mean different things on different machines; \
                 save it with .astype('float64')"
            ),
            (kind, width) => {
                match KINDS.iter().find(|k| k.1 == kind && k.0.width() as u64 == width) {
                    Some(&(dtype, _)) => dtype,
                    None => refuse!("its type is '{descr}'; save real floats or integers"),
                }
            }
        };
        let shape = header.shape().iter().map(|&size| size as usize).collect();
        let info = TensorInfo { name: name.into(), dtype, shape };
        info.check_size(room)?;

        let (needed, present) = (info.bytes() as u64, size.saturating_sub(bytes.len() as u64));
        if present < needed {
            let shape = Shape(&info.shape);
            refuse!("the shape {shape} needs {needed} bytes, but {present} follow; {CUT}");
        }
        if present > needed {
            refuse!(
                "{} bytes follow the end of the array; save one array to a file, or several with \
                 numpy.savez",
                present - needed
            );
        }
        let big_endian = descr.endianness() == Endianness::Big;
        let is_mask = descr.type_char() == TypeChar::Bool;
        Ok(Self { info, is_mask, big_endian, fortran: header.order() == Order::Fortran })
    }

    /// As [`Layout::with_masks`] takes it.
    pub fn listed(self) -> (TensorInfo, bool) {
        (self.info, self.is_mask)
    }

    /// Fills `out` with the values, little-endian and in C order.
    pub fn read_values(&self, file: &mut impl Read, out: &mut [u8]) -> io::Result<()> {
        let width = self.info.dtype.width();
        if self.fortran && !out.is_empty() {
            self.read_transposed(file, out)?;
        } else {
            file.read_exact(out)?;
        }
        if self.big_endian {
            out.chunks_exact_mut(width).for_each(<[u8]>::reverse);
        }
        Ok(())
    }

    /// In the file the first index runs fastest. Each value goes straight to its place in C
    /// order, so there is no second copy.
    fn read_transposed(&self, file: &mut impl Read, out: &mut [u8]) -> io::Result<()> {
        let (shape, width) = (&self.info.shape, self.info.dtype.width());
        let strides: Vec<usize> =
            (1..=shape.len()).map(|axis| width * shape[axis..].iter().product::<usize>()).collect();
        let (mut indices, mut offset) = (vec![0; shape.len()], 0);
        for _ in 0..self.info.values() {
            file.read_exact(&mut out[offset..][..width])?;
            for ((index, &size), &stride) in indices.iter_mut().zip(shape).zip(&strides) {
                *index += 1;
                offset += stride;
                if *index < size {
                    break;
                }
                *index = 0;
                offset -= size * stride;
            }
        }
        Ok(())
    }
}

fn damaged() -> Problem {
    Problem("its .npy header is damaged; save it again with numpy.save".into())
}

/// Reads up to the first value. `npyz` trusts a header's length, nesting and sizes, so they are
/// bounded here.
fn header_bytes(file: &mut impl Read) -> Result<Vec<u8>, Problem> {
    let mut bytes = vec![0; 8];
    file.read_exact(&mut bytes)?;
    let length_width = match bytes.strip_prefix(NPY_MAGIC) {
        Some([1, 0]) => 2,
        Some([2 | 3, 0]) => 4,
        _ => return Err(damaged()),
    };
    let mut length = [0; 4];
    file.read_exact(&mut length[..length_width])?;
    bytes.extend(&length[..length_width]);
    let (start, length) = (bytes.len(), u32::from_le_bytes(length) as usize);
    if length > MAX_HEADER {
        refuse!("its header claims {length} bytes; the limit is {MAX_HEADER}, so save it again");
    }
    bytes.resize(start + length, 0);
    file.read_exact(&mut bytes[start..])?;

    // Python 2 wrote sizes as `2L`.
    for at in start + 1..bytes.len() {
        if bytes[at] == b'L' && bytes[at - 1].is_ascii_digit() {
            bytes[at] = b' ';
        }
    }
    let text = String::from_utf8_lossy(&bytes[start..]);
    if text.contains('[') {
        refuse!("it holds records or dates; save plain floats or integers");
    }
    if text.matches(['(', '{']).count() != 2 || text.contains(['+', '-']) {
        return Err(damaged());
    }
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let mut values = 1_u128;
    for size in words.filter(|word| word.starts_with(|c: char| c.is_ascii_digit())) {
        values = values.saturating_mul(size.parse::<u128>().map_err(|_| damaged())?.max(1));
    }
    if values > MAX_VALUES as u128 {
        refuse!(
            "its header claims {values} values, which passes the limit of {MAX_VALUES}; split the \
             model over several rounds"
        );
    }
    Ok(bytes)
}

/// Writes one tensor of `layout`, whose bytes `data` gives next. A bf16 becomes the f32 of the same value.
pub(super) fn write(
    layout: &Layout,
    tensor: usize,
    data: &mut impl Read,
    out: &mut impl Write,
) -> io::Result<()> {
    let info = &layout.tensors()[tensor];
    let (dtype, kind) = *KINDS.iter().find(|kind| kind.0 == info.dtype).unwrap_or(&KINDS[1]);
    let mut header = format!(
        "{{'descr': '{}{}{}', 'fortran_order': False, 'shape': {}, }}",
        if dtype.width() == 1 { '|' } else { '<' },
        if layout.is_mask(tensor) { TypeChar::Bool } else { kind }.to_str(),
        dtype.width(),
        Shape(&info.shape)
    );
    // With the ten bytes before it and its newline, the header fills a multiple of 64 bytes.
    let length = (header.len() + 11).next_multiple_of(64) - 10;
    header = format!("{header:0$}\n", length - 1);
    out.write_all(
        &[NPY_MAGIC, &[1, 0], &(length as u16).to_le_bytes(), header.as_bytes()].concat(),
    )?;

    if dtype == info.dtype {
        return copy_exactly(data, info.bytes(), out);
    }
    let mut value = [0; 4];
    for _ in 0..info.values() {
        data.read_exact(&mut value[2..])?;
        out.write_all(&value)?;
    }
    Ok(())
}
