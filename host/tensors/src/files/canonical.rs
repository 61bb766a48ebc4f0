//! One byte string for a set of values, whatever form they came in.

use std::io::{self, BufWriter, Write};

use super::dtype::Dtype;
use super::tensors::{Tensor, Tensors};

impl Tensors {
    /// Writes the values so that equal ones give equal bytes, whatever the width of their type and
    /// the order of their tensors, columns and rows. A server chooses all of those, so this is what
    /// to hash in order to know an update again.
    pub fn write_canonical(&self, out: impl Write) -> io::Result<()> {
        let mut out = BufWriter::new(out);
        for (tensor, axes) in self.iter().zip(self.layout().sorted_axes()) {
            match axes {
                Some(axes) => write_values(tensor, places(&axes), &mut out)?,
                None if tensor.info.dtype == Dtype::F32 => out.write_all(tensor.data)?,
                None => write_values(tensor, 0..tensor.info.values(), &mut out)?,
            }
        }
        out.flush()
    }
}

/// The places of a tensor's values, with each axis taken in the order given.
fn places(axes: &[Vec<usize>]) -> impl Iterator<Item = usize> {
    (0..axes.iter().map(Vec::len).product()).map(move |index: usize| {
        let (mut place, mut stride) = (0, 1);
        for order in axes.iter().rev() {
            place += order[index / stride % order.len()] * stride;
            stride *= order.len();
        }
        place
    })
}

/// Floats are written as f32 if that holds them all exactly, and otherwise as f64.
fn write_values(
    tensor: Tensor<'_>,
    places: impl Iterator<Item = usize>,
    out: &mut impl Write,
) -> io::Result<()> {
    let dtype = tensor.info.dtype;
    let mut values = places.map(|place| tensor.bytes(place..place + 1));
    if !dtype.is_float() {
        values.try_for_each(|value| out.write_all(&dtype.integer(value).to_le_bytes()))
    } else if tensor.floats().all(|x| f64::from(x as f32) == x) {
        values.try_for_each(|value| out.write_all(&(dtype.float(value) as f32).to_le_bytes()))
    } else {
        values.try_for_each(|value| out.write_all(&dtype.float(value).to_le_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(tensors: &Tensors) -> Vec<u8> {
        let mut bytes = Vec::new();
        tensors.write_canonical(&mut bytes).unwrap();
        bytes
    }

    fn of_table(text: &str) -> Vec<u8> {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("table.csv");
        std::fs::write(&path, text).unwrap();
        canonical(&Tensors::read(path).unwrap())
    }

    #[test]
    fn a_table_is_the_same_in_any_order_and_differs_if_values_change_places() {
        let table = of_table(",a,b\nx,0.1,2\ny,3,4\n");
        assert_eq!(table, of_table(",B,a\nx,2,0.1\ny,4,3\n"));
        assert_eq!(table, of_table(",b,a\ny,4,3\nx,2,0.1\n"));
        assert_ne!(table, of_table(",b,a\nx,0.1,2\ny,3,4\n"));
        assert_ne!(table, of_table(",a,b\ny,0.1,2\nx,3,4\n"));
    }

    #[test]
    fn so_is_a_series_with_labels() {
        let series = |labels: &str, values: &[f32]| {
            let (layout, data) = Tensors::from_f32(values).unwrap().into_parts();
            canonical(&Tensors::new(layout.with_labels(labels.into()), data).unwrap())
        };
        let counted = series(r#"{"": [null]}"#, &[1.0, 2.0]);
        assert_eq!(counted, series(r#"{"": [["10", "9"]]}"#, &[2.0, 1.0]));
        assert_eq!(counted, series(r#"{"": [["b", "a"]]}"#, &[2.0, 1.0]));
        assert_ne!(counted, series(r#"{"": [["a", "b"]]}"#, &[2.0, 1.0]));
    }

    #[test]
    fn values_are_the_same_in_any_type_that_holds_them() {
        let floats = Tensors::from_f32(&[1.5, -0.25]).unwrap();
        for dtype in [Dtype::F16, Dtype::Bf16, Dtype::F64] {
            let cast = floats.cast(&floats.layout().retyped(&[dtype])).unwrap();
            assert_eq!(canonical(&cast), canonical(&floats), "{dtype}");
        }
        assert_ne!(of_table("1.0000000001\n"), of_table("1.0000000002\n"));
    }
}
