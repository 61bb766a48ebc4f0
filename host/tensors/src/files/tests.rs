//! The binary formats, against files that NumPy and Python's safetensors wrote.

use std::fs;
use std::io::{Cursor, Write};
use std::path::Path;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::*;

pub(super) fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)).unwrap()
}

pub(super) fn read(bytes: &[u8]) -> Tensors {
    Tensors::from_bytes(bytes, None, MAX_VALUES).unwrap()
}

#[track_caller]
pub(super) fn assert_refused<T: std::fmt::Debug>(
    result: Result<T, impl std::fmt::Display>,
    expected: &str,
) {
    let message = result.map_err(|error| error.to_string()).unwrap_err();
    assert!(message.contains(expected), "{message}");
}

#[track_caller]
fn assert_unreadable(bytes: &[u8], expected: &str) {
    assert_refused(Tensors::from_bytes(bytes, None, MAX_VALUES), expected);
}

/// Checks the values of `counting` in `generate.py`, for a NumPy type such as `f4`.
#[track_caller]
fn assert_counting(tensor: Tensor, dtype: &str) {
    let bits = 8 * dtype[1..2].parse::<usize>().unwrap();
    assert_eq!(tensor.info.dtype.to_string(), format!("{}{bits}", &dtype[..1]));
    assert_eq!(tensor.info.shape, [2, 3, 4]);
    let expected = (0..24).map(f64::from).map(|index| match &dtype[..1] {
        "u" => index,
        "i" => index - 12.0,
        _ => (index - 12.0) / 4.0,
    });
    assert!(tensor.floats().eq(expected), "{}", tensor.info);
}

fn npy(header: &str, data: &[u8]) -> Vec<u8> {
    [b"\x93NUMPY\x02\0", &(header.len() as u32).to_le_bytes()[..], header.as_bytes(), data].concat()
}

pub(super) fn array(descr: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    npy(&format!("{{'descr': {descr}, 'fortran_order': False, 'shape': {shape}}}\n"), data)
}

pub(super) fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let options = zip::write::SimpleFileOptions::default();
    for (name, bytes) in members {
        archive
            .start_file(name, options.compression_method(zip::CompressionMethod::Stored))
            .unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

pub(super) fn safetensors(header: &str, data: &[u8]) -> Vec<u8> {
    [&(header.len() as u64).to_le_bytes()[..], header.as_bytes(), data].concat()
}

fn layout(tensors: &[(&str, Dtype, &[usize])]) -> Layout {
    let info = |&(name, dtype, shape): &(&str, Dtype, &[usize])| TensorInfo {
        name: name.into(),
        dtype,
        shape: shape.into(),
    };
    Layout::new(tensors.iter().map(info).collect()).unwrap()
}

#[test]
fn numpy_arrays_of_every_width_byte_order_and_axis_order() {
    let forms = read(&fixture("forms.npz"));
    assert_eq!(forms.iter().count(), 11 * 2 * 2);
    forms.iter().for_each(|tensor| assert_counting(tensor, &tensor.info.name));
    assert_counting(read(&fixture("fortran.npy")).iter().next().unwrap(), "f4");
}

#[test]
fn scalars_empty_arrays_and_masks_in_a_stored_archive() {
    let tensors = read(&fixture("stored.npz"));
    let expected: [(_, _, &[usize]); 3] =
        [("empty", Dtype::F64, &[0, 3]), ("mask", Dtype::U8, &[2]), ("scalar", Dtype::I64, &[])];
    assert_eq!(tensors.layout().tensors(), layout(&expected).tensors());
    assert_eq!(tensors.iter().flat_map(Tensor::integers).collect::<Vec<_>>(), [1, 0, 7]);
}

#[test]
fn safetensors_of_mixed_types() {
    let tensors = read(&fixture("types.safetensors"));
    assert_eq!(tensors.iter().count(), 11);
    tensors.iter().for_each(|tensor| assert_counting(tensor, &tensor.info.name));
}

#[test]
fn bf16_is_kept_in_safetensors_and_becomes_f32_for_numpy() {
    let header = r#"{"w":{"dtype":"BF16","shape":[2],"data_offsets":[0,4]}}"#;
    let tensors = read(&safetensors(header, &[0xc0, 0x3f, 0x20, 0xc1]));
    assert_eq!(read(&tensors.to_bytes(Format::Safetensors).unwrap()), tensors);
    let widened = read(&tensors.to_bytes(Format::Npy).unwrap());
    assert_eq!(widened, Tensors::from_f32(&[1.5, -10.0]).unwrap());
}

#[test]
fn what_we_write_reads_back() {
    for name in ["forms.npz", "stored.npz", "types.safetensors"] {
        let tensors = read(&fixture(name));
        for format in [Format::Npz, Format::Safetensors] {
            assert_eq!(read(&tensors.to_bytes(format).unwrap()), tensors);
        }
        let bytes = tensors.to_bytes(Format::Safetensors).unwrap();
        let theirs = ::safetensors::SafeTensors::deserialize(&bytes).unwrap();
        for tensor in tensors.iter() {
            assert_eq!(theirs.tensor(&tensor.info.name).unwrap().data(), tensor.data);
        }
    }
}

#[test]
fn our_npy_has_the_same_bytes_as_numpys() {
    let ours = read(&fixture("fortran.npy")).to_bytes(Format::Npy).unwrap();
    assert_eq!(ours, fixture("plain.npy"));
}

#[test]
fn pickles_and_other_strangers_are_named() {
    assert_unreadable(&fixture("model.pkl"), "a Python pickle");
    assert_unreadable(&fixture("objects.npy"), "Python objects as a pickle");
    assert_unreadable(&zip(&[("model/version", b"3"), ("model/data.pkl", b"")]), "a Python pickle");
    assert_unreadable(&zip(&[("[Content_Types].xml", b"")]), "save the sheet as CSV");
    assert_unreadable(&zip(&[("notes.txt", b"")]), "member \"notes.txt\" is not a .npy");
    assert_unreadable(&zip(&[]), "no tensors");
    assert_unreadable(b"\x1f\x8b\x08", "gzip");
    assert_unreadable(b"\x89HDF\r\n", "HDF5");
    assert_unreadable(b"\x7fELF\0\0\0\0\0\0", "neither text nor");
    assert_unreadable(b"", "it is empty");
    assert_refused(
        Tensors::from_bytes(b"1.0,2.0", Some(Format::Npy), 9),
        "does not begin as a .npy",
    );
}

#[test]
fn types_without_a_mean_are_refused() {
    assert_unreadable(&array("'<c8'", "()", &[0; 8]), "its type is '<c8'");
    assert_unreadable(&array("'<U1'", "()", &[0; 4]), "its type is '<U1'");
    assert_unreadable(&array("'<f16'", "()", &[0; 16]), "long doubles");
    assert_unreadable(&array("[('a', '<f4')]", "()", &[0; 4]), "records");
    let header = r#"{"w":{"dtype":"F8_E4M3","shape":[1],"data_offsets":[0,1]}}"#;
    assert_unreadable(&safetensors(header, &[0]), "tensor \"w\" has the type F8_E4M3");
}

#[test]
fn a_file_cut_anywhere_is_refused_as_cut() {
    for name in ["plain.npy", "stored.npz", "types.safetensors"] {
        let (bytes, format) = (fixture(name), Format::of_path(Path::new(name)));
        for end in 1..bytes.len() {
            assert_refused(Tensors::from_bytes(&bytes[..end], format, MAX_VALUES), "cut short");
        }
    }
}

#[test]
fn trailing_and_damaged_bytes_are_refused() {
    assert_unreadable(&fixture("plain.npy").repeat(2), "224 bytes follow the end");
    assert_unreadable(&[fixture("types.safetensors"), vec![0]].concat(), "follow the last tensor");
    assert_unreadable(&npy("{'shape': ()}", &[]), "header is damaged");
    assert_unreadable(&npy(&"(".repeat(9000), &[]), "header is damaged");
    assert_unreadable(&safetensors("{]", &[]), "header is damaged");
    let mut archive = zip(&[("w.npy", &fixture("plain.npy"))]);
    archive[200] ^= 1;
    assert_unreadable(&archive, "array \"w\": the archive is damaged");
}

#[test]
fn claims_beyond_the_limits_are_refused_from_the_header() {
    for shape in ["(1000000000000,)", "(4294967296, 4294967296)", "(0, 99999999999999999999999)"] {
        assert_unreadable(&array("'<f8'", shape, &[]), "passes the limit");
        assert_unreadable(&zip(&[("w.npy", &array("'<f8'", shape, &[]))]), "passes the limit");
    }
    assert_unreadable(&array("'<f8'", "(200000000,)", &[]), "needs 1600000000 bytes, but 0 follow");
    assert_unreadable(&array("'|u1'", &format!("({})", "1,".repeat(33)), &[0]), "33 dimensions");
    assert_unreadable(b"\x93NUMPY\x02\0\xff\xff\xff\xff", "header claims 4294967295 bytes");
    assert_unreadable(b"\xff\xff\xff\xff\0\0\0\0{", "header claims 4294967295 bytes");
    let header = r#"{"w":{"dtype":"U8","shape":[9999999999],"data_offsets":[0,9999999999]}}"#;
    assert_unreadable(&safetensors(header, &[]), "tensor \"w\" claims the shape (9999999999,)");
    for name in ["plain.npy", "forms.npz", "types.safetensors"] {
        assert_refused(Tensors::from_bytes(&fixture(name), None, 23), "passes the limit");
    }
}

#[test]
fn a_layout_is_read_without_the_values() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("file");
    let files = ["plain.npy", "forms.npz", "types.safetensors"].map(fixture);
    for bytes in files.iter().map(Vec::as_slice).chain([&b"a;b\n0,5;1.234,5\n"[..]]) {
        fs::write(&path, bytes).unwrap();
        assert_eq!(&Layout::read(&path).unwrap(), read(bytes).layout());
    }
    // Only a read of the values meets the archive's checksum.
    let mut archive = zip(&[("w.npy", &array("'|u1'", "(99999,)", &[0; 99_999]))]);
    archive[90_000] ^= 1;
    fs::write(&path, archive).unwrap();
    assert_eq!(Layout::read(&path).unwrap(), layout(&[("w", Dtype::U8, &[99_999])]));
    assert_refused(Tensors::read(&path), "the archive is damaged");
}

#[test]
fn short_memory_is_an_error() {
    assert_refused(zeroed(1 << 62), "not enough memory for its 4611686018427387904 bytes");
}

#[test]
fn control_characters_reach_no_message_and_no_table() {
    let table = read(b"\x1b[2Ja\x07,b\xc2\x9b\n0.5,1.5\n");
    let written = table.to_bytes(Format::Csv).unwrap();
    assert_eq!(str::from_utf8(&written).unwrap(), "\u{feff} [2Ja ,b \n0.5,1.5\n");
    read(&written).layout().check_match(table.layout(), "the input").unwrap();

    let strange = |bytes: &[u8]| Tensors::from_bytes(bytes, None, 9).unwrap_err();
    for problem in [
        table.layout().check_match(read(b"a,b\n0.5,1.5\n").layout(), "a.csv").unwrap_err(),
        strange(&safetensors(r#"{"w":{"dtype":"\u001b[2J"}}"#, &[])),
        strange(&zip(&[("\x1b[2J.npy", b"")])),
        crate::update::Description::from_bytes(br#"{"layout":{"\u001b[2J":1}}"#).unwrap_err(),
    ] {
        assert!(problem.0.contains("[2J") && !problem.0.contains(char::is_control), "{problem:?}");
    }
}

#[test]
fn changed_bytes_never_panic() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for name in ["fortran.npy", "stored.npz", "types.safetensors"] {
        let original = fixture(name);
        for _ in 0..1000 {
            let mut bytes = original.clone();
            for _ in 0..rng.random_range(1..4) {
                bytes[rng.random_range(0..original.len().min(900))] = rng.random();
            }
            if let Ok(tensors) = Tensors::from_bytes(&bytes, None, 10_000) {
                assert_eq!(tensors.data().len(), tensors.layout().bytes());
            }
        }
    }
}

#[test]
fn nan_and_infinity_are_placed() {
    let data = [0.0, 0.0, 0.0, 0.0, 0.0, f32::NAN].map(f32::to_le_bytes).concat();
    let tensors = Tensors::new(layout(&[("w", Dtype::F32, &[2, 3])]), data).unwrap();
    assert_refused(tensors.check_finite(), "tensor \"w\" at [1, 2] is NaN");
    let tensors = Tensors::from_f32(&[0.0, f32::NEG_INFINITY]).unwrap();
    assert_refused(tensors.check_finite(), "the array at [1] is infinite");
}

#[test]
fn layouts_match_by_name_whatever_the_order_and_width() {
    let round = layout(&[("w", Dtype::F32, &[2, 3]), ("n", Dtype::I64, &[])]);
    let check = |tensors| layout(tensors).check_match(&round, "a.npz");
    assert_eq!(check(&[("n", Dtype::U8, &[]), ("w", Dtype::Bf16, &[2, 3])]), Ok(()));
    assert_refused(
        check(&[("n", Dtype::I64, &[]), ("w", Dtype::F32, &[3, 2])]),
        "tensor \"w\" has the shape (3, 2), but (2, 3) in a.npz",
    );
    assert_refused(
        check(&[("n", Dtype::F32, &[]), ("w", Dtype::F32, &[2, 3])]),
        "tensor \"n\" is f32, but i64 in a.npz",
    );
    assert_refused(
        check(&[("n", Dtype::I64, &[]), ("W", Dtype::F32, &[2, 3])]),
        "it has tensor \"W\" where a.npz has tensor \"w\"",
    );
    assert_refused(check(&[("w", Dtype::F32, &[2, 3])]), "it lacks tensor \"n\"");
    assert_refused(check(&[("", Dtype::F32, &[7])]), "it has 1 tensor(s), but a.npz has 2");
}

#[test]
fn mixed_forms_merge_to_the_same_layout_in_any_order() {
    let text = read(b"0.5\n1.5\n").layout().clone();
    let forms = [text, layout(&[("", Dtype::F16, &[2])]), layout(&[("w", Dtype::F32, &[2])])];
    for first in 0..3 {
        let mut merged = forms[first].clone();
        for form in &forms {
            form.check_match(&merged, "the first").unwrap();
            merged.merge(form);
        }
        assert_eq!(merged, layout(&[("w", Dtype::F64, &[2])]));
    }
}

#[test]
fn a_layouts_json_is_pinned_and_checked() {
    let json =
        r#"{"version":1,"tensors":[{"name":"","dtype":"f64","shape":[1,2]}],"columns":["a","b"]}"#;
    let table = read(b"a,b\n0.5,1.5\n");
    assert_eq!(serde_json::to_string(table.layout()).unwrap(), json);
    let parse = |json: &str| serde_json::from_str::<Layout>(json);
    assert_eq!(&parse(json).unwrap(), table.layout());
    assert_refused(parse(&json.replace(":1,", ":2,")), "version 2");
    assert_refused(parse(&json.replace("[1,2]", "[2]")), "column names need");
    assert_refused(parse(&json.replace("[1,2]", "[999999999999,2]")), "passes the limit");
    let tensor = r#"{"name":"w","dtype":"u8","shape":[]}"#;
    assert_refused(parse(&format!(r#"{{"tensors":[{tensor},{tensor}]}}"#)), "appears twice");
}

#[test]
fn output_is_checked_beforehand() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name| directory.path().join(name);
    fs::write(path("in.npy"), fixture("plain.npy")).unwrap();
    fs::hard_link(path("in.npy"), path("link.npy")).unwrap();
    fs::create_dir(path("directory.npy")).unwrap();
    let output = |name| Output::new(path(name), &[path("in.npy")]);
    assert_refused(output("./in.npy"), "in.npy: it is also an input");
    assert_refused(output("link.npy"), "link.npy: it is also an input");
    assert_refused(output("out.json"), "names no format");
    assert_refused(output("absent/out.npy"), "directory does not exist");
    assert_refused(output("directory.npy"), "it is a directory");
    let several = read(&fixture("stored.npz"));
    assert_refused(output("out.npy").unwrap().check(several.layout()), "there are 3; use .npz");
    let cube = read(&fixture("plain.npy"));
    assert_refused(output("out.CSV").unwrap().check(cube.layout()), "the shape (2, 3, 4)");
    assert_refused(Tensors::read(path("absent.npy")), "absent.npy: there is no such file");
    assert_refused(Tensors::read(path("directory.npy")), "it is a directory");
}

#[test]
fn a_failed_write_leaves_what_was_there() {
    let directory = tempfile::tempdir().unwrap();
    let output = Output::new(directory.path().join("out.npy"), &[""; 0]).unwrap();
    let tensors = Tensors::from_f32(&[1.0, 2.0]).unwrap();
    output.write(&tensors).unwrap();
    assert!(output.write_from(tensors.layout(), Cursor::new([0; 4])).is_err());
    assert_eq!(Tensors::read(output.path()).unwrap(), tensors);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
}
