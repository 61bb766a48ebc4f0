//! A checkpoint in several `.safetensors` files, with an index that says which tensor is where.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::entries::Entries;
use super::format::Format;
use super::layout::{Layout, MAX_VALUES};
use super::problem::{Problem, printable, quote, refuse, zeroed};
use super::safetensors::{self, MAX_HEADER};
use super::tensors::Tensors;

/// The file that `path` stands for: itself, or a folder's index or only checkpoint.
pub(super) fn locate(path: &Path) -> Result<PathBuf, Problem> {
    if !fs::metadata(path)?.is_dir() {
        return Ok(path.into());
    }
    let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name()));
    let names = names.collect::<Result<Vec<_>, Problem>>()?;
    for ending in [".safetensors.index.json", ".safetensors"] {
        // macOS keeps a file's attributes in a hidden twin.
        let fits = |name: &str| name.ends_with(ending) && !name.starts_with('.');
        match &names.iter().filter(|name| fits(&name.to_string_lossy())).collect::<Vec<_>>()[..] {
            [] => {}
            [only] if is_shard(&only.to_string_lossy()) => {
                refuse!("it has a shard, but no index (*.safetensors.index.json); copy all of it")
            }
            [only] => return Ok(path.join(only)),
            all => refuse!(
                "it is a directory with {} files that end in {ending}; name one file, or the index \
                 of a checkpoint's shards",
                all.len()
            ),
        }
    }
    refuse!("it is a directory without a .safetensors checkpoint; name a file")
}

/// Whether `name` is as `model-00001-of-00002.safetensors`.
fn is_shard(name: &str) -> bool {
    let total = name.strip_suffix(".safetensors").and_then(|stem| stem.rsplit_once("-of-"));
    total.is_some_and(|(_, total)| total.parse::<u32>().is_ok_and(|total| total > 1))
}

pub(super) fn is_index(path: &Path) -> bool {
    path.to_string_lossy().to_ascii_lowercase().ends_with(".index.json")
}

/// Every file that reading `path` would open.
pub(super) fn files(path: &Path) -> Vec<PathBuf> {
    let path = locate(path).unwrap_or_else(|_| path.into());
    let index = is_index(&path).then(|| index(&path).ok()).flatten().unwrap_or_default();
    let mut files: Vec<_> = index.iter().map(|(_, shard)| path.with_file_name(shard)).collect();
    files.dedup();
    files.push(path);
    files
}

/// Each tensor's name, with that of its file.
fn index(path: &Path) -> Result<Vec<(String, String)>, Problem> {
    #[derive(Deserialize)]
    struct Index {
        weight_map: Entries<String>,
    }
    let mut json = Vec::new();
    open(path)?.take(MAX_HEADER).read_to_end(&mut json)?;
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&json);
    let Index { weight_map: Entries(map) } = serde_json::from_slice(json).map_err(|error| {
        Problem(format!(
            "it is not the index of a checkpoint ({}); save it again",
            printable(error)
        ))
    })?;
    let is_beside = |shard: &str| Path::new(shard).file_name().is_some_and(|name| name == shard);
    if let Some((_, shard)) = map.iter().find(|(_, shard)| !is_beside(shard)) {
        refuse!(
            "the index names {}, which is not beside it; keep them in one folder",
            quote(shard)
        );
    }
    Ok(map)
}

pub(super) fn open(path: &Path) -> Result<File, Problem> {
    if !fs::metadata(path)?.is_file() {
        refuse!("it is a directory, pipe or device; name a file");
    }
    Ok(File::open(path)?)
}

/// A checkpoint whose headers have been read and checked against its index.
pub(super) struct Shards {
    pub layout: Layout,
    /// Each tensor's file and its first byte there, in the index's order.
    sources: Vec<(PathBuf, u64)>,
}

impl Shards {
    pub fn open(path: &Path) -> Result<Self, Problem> {
        let (mut headers, mut metadata) = (BTreeMap::new(), BTreeMap::new());
        let (mut listed, mut sources, mut room) = (Vec::new(), Vec::new(), MAX_VALUES);
        for (name, shard) in index(path)? {
            let file = path.with_file_name(&shard);
            if !headers.contains_key(&shard) {
                let (layout, starts) = header(&file, room).map_err(|why| within(&file, why))?;
                room -= layout.values();
                for (key, value) in layout.metadata() {
                    metadata.entry(key.clone()).or_insert_with(|| value.clone());
                }
                headers.insert(shard.clone(), (layout, starts));
            }
            let (layout, starts) = &headers[&shard];
            let Ok(tensor) = layout.tensors().binary_search_by(|info| info.name.cmp(&name)) else {
                let (name, shard) = (quote(&name), quote(&shard));
                refuse!("the index puts tensor {name} in {shard}, which lacks it; save it again");
            };
            listed.push((layout.tensors()[tensor].clone(), layout.is_mask(tensor)));
            sources.push((file, starts[tensor]));
        }
        let present: usize = headers.values().map(|(layout, _)| layout.tensors().len()).sum();
        if present > listed.len() {
            refuse!(
                "its shards have {present} tensors, but its index {}; save it again",
                listed.len()
            );
        }
        Ok(Self { layout: Layout::with_masks(listed)?.with_metadata(metadata), sources })
    }

    pub fn read(self) -> Result<Tensors, Problem> {
        let Self { layout, sources } = self;
        let (mut data, offsets) = (zeroed(layout.bytes())?, layout.offsets());
        for ((path, start), tensor) in sources.iter().zip(layout.order()) {
            let bytes = &mut data[offsets[tensor]..][..layout.tensors()[tensor].bytes()];
            let read = open(path).and_then(|mut file| {
                file.seek(SeekFrom::Start(*start))?;
                Ok(file.read_exact(bytes)?)
            });
            read.map_err(|why| within(path, why))?;
        }
        Tensors::new(layout, data)
    }
}

fn header(path: &Path, room: usize) -> Result<(Layout, Vec<u64>), Problem> {
    if Format::of_path(path) != Some(Format::Safetensors) {
        refuse!("it is not a .safetensors file; save the checkpoint with safe_serialization=True");
    }
    let mut file = open(path)?;
    let size = file.metadata()?.len();
    safetensors::header(&mut file, size, room)
}

fn within(shard: &Path, problem: Problem) -> Problem {
    let name = shard.file_name().unwrap_or_default().to_string_lossy();
    Problem(format!("shard {}: {problem}", quote(&name)))
}
