//! Checkpoints as frameworks save them, and what survives of them.

use std::fs;
use std::path::Path;

use super::tests::{array, assert_refused, fixture, read, safetensors, zip};
use super::*;
use crate::update::Description;

fn names(tensors: &Tensors) -> Vec<&str> {
    tensors.in_order().map(|tensor| tensor.info.name.as_str()).collect()
}

/// In this order the f32 would not be aligned.
fn checkpoint() -> Tensors {
    let header = r#"{"z":{"dtype":"BOOL","shape":[1],"data_offsets":[4,5]},
        "__metadata__":{"format":"pt"},"a":{"dtype":"F32","shape":[],"data_offsets":[0,4]}}"#;
    read(&safetensors(header, &[0, 0, 0xc0, 0x3f, 1]))
}

#[test]
fn twelve_arrays_keep_their_order_through_both_formats() {
    let listed: Vec<String> = (0..12).map(|index| format!("arr_{index}")).collect();
    let files: Vec<_> =
        (0..12).map(|i| (format!("arr_{i}.npy"), array("'|u1'", "()", &[i]))).collect();
    let members: Vec<_> = files.iter().map(|(name, file)| (name.as_str(), &file[..])).collect();
    let tensors = read(&zip(&members));
    assert_eq!(tensors.data(), [0, 1, 10, 11, 2, 3, 4, 5, 6, 7, 8, 9]);

    let again = read(&tensors.to_bytes(Format::Safetensors).unwrap());
    let archive = again.to_bytes(Format::Npz).unwrap();
    assert_eq!(read(&archive), tensors);
    let mut archive = ::zip::ZipArchive::new(std::io::Cursor::new(archive)).unwrap();
    for (index, name) in listed.iter().enumerate() {
        assert_eq!(archive.by_index(index).unwrap().name().unwrap(), format!("{name}.npy"));
    }
    assert_eq!(Tensors::gather(&tensors.in_order().collect::<Vec<_>>()).unwrap(), tensors);
}

#[test]
fn order_masks_and_metadata_survive_and_values_stay_aligned() {
    let bytes = checkpoint().to_bytes(Format::Safetensors).unwrap();
    assert_eq!(names(&read(&bytes)), ["z", "a"]);
    let (_, theirs) = ::safetensors::SafeTensors::read_metadata(&bytes).unwrap();
    assert_eq!(theirs.metadata().as_ref().unwrap()["format"], "pt");
    assert_eq!(theirs.info("z").unwrap().dtype, ::safetensors::Dtype::BOOL);
    assert_eq!(theirs.info("a").unwrap().data_offsets, (0, 4));

    let stored = read(&fixture("stored.npz"));
    assert_eq!(names(&stored), ["scalar", "empty", "mask"]);
    let archive = stored.to_bytes(Format::Npz).unwrap();
    assert!(archive.windows(5).any(|bytes| bytes == b"'|b1'"));
}

#[test]
fn a_description_has_nothing_new_inside_its_layout() {
    let table = read(b",w\na,0.5\nb,1.5\n");
    let sorted = r#"{"name":"a","dtype":"f32","shape":[]},{"name":"z","dtype":"u8","shape":[1]}"#;
    let beside = r#""order":[1,0],"masks":[1],"metadata":{"format":"pt"}"#;
    let description = Description::new(checkpoint().layout().clone());
    let json = String::from_utf8(description.to_bytes()).unwrap();
    assert_eq!(
        json,
        format!(r#"{{"layout":{{"version":1,"tensors":[{sorted}]}},"sum":false,{beside}}}"#)
    );
    for tensors in [checkpoint(), table] {
        let description = Description::new(tensors.layout().clone());
        assert_eq!(Description::from_bytes(&description.to_bytes()).unwrap(), description);
        let json = serde_json::to_string(tensors.layout()).unwrap();
        assert_eq!(&serde_json::from_str::<Layout>(&json).unwrap(), tensors.layout());
    }
    for (good, bad, expected) in [
        ("[1,0]", "[1,1]", "lists each tensor once"),
        ("\"masks\":[1]", "\"masks\":[0]", "a mask is a tensor of u8"),
        ("\"masks\":[1]", "\"rows\":{}", "row labels need a table"),
    ] {
        assert_refused(Description::from_bytes(json.replace(good, bad).as_bytes()), expected);
    }
}

#[test]
fn python_2_is_read_and_bfloat16_is_named() {
    let old = read(&array("'|u1'", "(2L, 1L)", &[3, 4]));
    assert_eq!(old, read(&array("'|u1'", "(2, 1)", &[3, 4])));
    let raw = Tensors::from_bytes(&array("'<V2'", "(1,)", &[0; 2]), None, 9);
    assert_refused(raw, "bfloat16, and names no number; save it with safetensors");
}

const INDEX: &str = "model.safetensors.index.json";
const SHARDS: [&str; 2] = ["model-00001-of-00002.safetensors", "model-00002-of-00002.safetensors"];

fn write_index(folder: &Path, entries: &[(&str, &str)]) {
    let map: Vec<_> = entries.iter().map(|(name, file)| format!("{name:?}:{file:?}")).collect();
    let json = format!(r#"{{"metadata":{{"total_size":7}},"weight_map":{{{}}}}}"#, map.join(","));
    fs::write(folder.join(INDEX), json).unwrap();
}

fn sharded() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let second = safetensors(r#"{"m":{"dtype":"I8","shape":[2],"data_offsets":[0,2]}}"#, &[5, 6]);
    fs::write(folder.path().join(SHARDS[0]), checkpoint().to_bytes(Format::Safetensors).unwrap())
        .unwrap();
    fs::write(folder.path().join(SHARDS[1]), second).unwrap();
    write_index(folder.path(), &[("z", SHARDS[0]), ("m", SHARDS[1]), ("a", SHARDS[0])]);
    folder
}

#[test]
fn shards_are_read_from_their_folder_or_their_index() {
    let folder = sharded();
    for path in [folder.path().into(), folder.path().join(INDEX)] {
        let tensors = Tensors::read(&path).unwrap();
        assert_eq!(names(&tensors), ["z", "m", "a"]);
        assert!(tensors.in_order().flat_map(Tensor::floats).eq([1.0, 5.0, 6.0, 1.5]));
        assert_eq!(tensors.layout().metadata()["format"], "pt");
        assert_eq!(&Layout::read(&path).unwrap(), tensors.layout());
        assert_refused(Output::new(folder.path().join(SHARDS[1]), &[path]), "also an input");
    }
}

#[test]
fn an_index_and_its_shards_must_agree() {
    let folder = sharded();
    let (folder, [first, second]) = (folder.path(), SHARDS);
    for (entries, expected) in [
        (&[("z", first), ("m", second)][..], "its shards have 3 tensors, but its index 2"),
        (&[("m", first)], "puts tensor \"m\" in \"model-00001-of-00002.safetensors\", which lacks"),
        (&[("m", "gone.safetensors")], "shard \"gone.safetensors\": there is no such file"),
        (&[("m", "../other.safetensors")], "which is not beside it"),
        (&[("m", "pytorch_model.bin")], "safe_serialization=True"),
    ] {
        write_index(folder, entries);
        assert_refused(Tensors::read(folder), expected);
    }
    fs::remove_file(folder.join(INDEX)).unwrap();
    assert_refused(Tensors::read(folder), "with 2 files that end in .safetensors");
    fs::remove_file(folder.join(second)).unwrap();
    assert_refused(Tensors::read(folder), "it has a shard, but no index");
    fs::rename(folder.join(first), folder.join("model.safetensors")).unwrap();
    assert_eq!(Tensors::read(folder).unwrap(), checkpoint());
}
