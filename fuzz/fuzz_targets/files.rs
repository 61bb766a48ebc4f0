//! Tensor files, above all text tables. What is read must be written and read back the same.
#![no_main]

use ringsum_tensors::files::{Format, Tensors};

const MAX_VALUES: usize = 1 << 16;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(tensors) = Tensors::from_bytes(input, None, MAX_VALUES) else { return };
    if let Ok(written) = tensors.to_bytes(Format::Safetensors) {
        let again = Tensors::from_bytes(&written, None, MAX_VALUES).expect("our own file");
        assert_eq!(again.data(), tensors.data());
    }
    // A header can hold what makes our own table unreadable, but never what changes its values.
    if !tensors.layout().header().is_empty() {
        tensors.check_finite().expect("text has no NaN or infinity");
        let written = tensors.to_bytes(Format::Csv).expect("a table");
        if let Ok(again) = Tensors::from_bytes(&written, None, MAX_VALUES) {
            assert_eq!(again.data(), tensors.data());
        }
    }
});
