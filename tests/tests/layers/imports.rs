//! Which of a crate's modules name items of which others, read from its source. Tests are left out.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use std::collections::BTreeMap;
use std::iter::Peekable;
use std::path::Path;

/// The names that lead to a module from the crate root.
pub type Module = Vec<String>;

type Tokens = Peekable<proc_macro2::token_stream::IntoIter>;

/// The most re-exports that are followed for one path.
const HOPS: u32 = 16;

/// What one module says.
#[derive(Default)]
struct Source {
    /// Every path in it, as it is written.
    paths: Vec<Vec<String>>,
    /// The path of each name that a `use` brings in.
    names: BTreeMap<String, Vec<String>>,
}

/// The modules of a crate.
#[derive(Default)]
pub struct Crate(BTreeMap<Module, Source>);

impl Crate {
    /// Reads a folder of source, given from the root of the workspace.
    pub fn read(folder: &str) -> Self {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
        let mut files = Vec::new();
        let mut folders = vec![root.clone()];
        while let Some(folder) = folders.pop() {
            for entry in std::fs::read_dir(folder).unwrap() {
                let path = entry.unwrap().path();
                if path.is_dir() {
                    folders.push(path);
                } else if path.extension().is_some_and(|extension| extension == "rs") {
                    let name = path.strip_prefix(&root).unwrap().to_str().unwrap().to_owned();
                    files.push((name, std::fs::read_to_string(path).unwrap()));
                }
            }
        }
        Self::parse(files.iter().map(|(name, text)| (name.as_str(), text.as_str())))
    }

    /// Takes the name and the text of each file.
    pub fn parse<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut this = Self::default();
        for (name, text) in files {
            let parts = name.trim_end_matches(".rs").split(['/', '\\']);
            let module: Module =
                parts.filter(|part| !matches!(*part, "lib" | "mod")).map(String::from).collect();
            if !module.iter().any(|part| part == "tests") {
                this.scan(&module, text.parse().unwrap());
            }
        }
        this
    }

    pub fn top_modules(&self) -> impl Iterator<Item = &String> {
        self.0.keys().filter(|module| module.len() == 1).map(|module| &module[0])
    }

    /// For each path that stays in the crate: the module that has it, and the one that defines its item.
    pub fn imports(&self) -> Vec<(Module, Module)> {
        let mut imports = Vec::new();
        for (module, source) in &self.0 {
            let ends = source.paths.iter().filter_map(|path| self.resolve(module, path, HOPS));
            imports.extend(ends.map(|end| (module.clone(), end)));
        }
        imports
    }

    fn resolve(&self, from: &Module, path: &[String], hops: u32) -> Option<Module> {
        let mut at = from.clone();
        for (index, name) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => at.clear(),
                "super" => _ = at.pop(),
                "self" => {}
                _ if self.0.contains_key(&child) => at = child,
                _ => {
                    let Some(used) = self.0.get(&at)?.names.get(name) else {
                        // A first name that is unknown is another crate's, or a local one.
                        return (index > 0).then_some(at);
                    };
                    let path = [used, &path[index + 1..]].concat();
                    return self.resolve(&at, &path, hops.checked_sub(1)?);
                }
            }
        }
        Some(at)
    }

    fn scan(&mut self, module: &Module, tokens: TokenStream) {
        self.0.entry(module.clone()).or_default();
        let mut tokens = tokens.into_iter().peekable();
        while let Some(token) = tokens.peek() {
            let word = match token {
                TokenTree::Ident(word) => word.to_string(),
                _ => {
                    if let Some(TokenTree::Group(group)) = tokens.next() {
                        self.scan(module, group.stream());
                    }
                    continue;
                }
            };
            match word.as_str() {
                "pub" => {
                    tokens.next();
                    group(&mut tokens, Delimiter::Parenthesis);
                }
                "mod" => {
                    let name = tokens.nth(1).unwrap().to_string();
                    // An inline module of the root only re-exports, and is part of it.
                    match group(&mut tokens, Delimiter::Brace) {
                        Some(_) if name == "tests" || module.is_empty() => {}
                        Some(body) => self.scan(&[&module[..], &[name]].concat(), body),
                        None => {}
                    }
                }
                "use" => {
                    tokens.next();
                    let source = self.0.get_mut(module).unwrap();
                    for (name, path) in paths(&mut tokens, Vec::new()) {
                        source.names.insert(name, path.clone());
                        source.paths.push(path);
                    }
                }
                _ => {
                    let found = paths(&mut tokens, Vec::new()).into_iter().map(|(_, path)| path);
                    let source = self.0.get_mut(module).unwrap();
                    source.paths.extend(found.filter(|path| path.len() > 1));
                }
            }
        }
    }
}

/// Takes the next token if it is a group of this kind.
fn group(tokens: &mut Tokens, delimiter: Delimiter) -> Option<TokenStream> {
    let is_wanted = |token: &_| matches!(token, TokenTree::Group(g) if g.delimiter() == delimiter);
    let TokenTree::Group(group) = tokens.next_if(is_wanted)? else { return None };
    Some(group.stream())
}

/// Takes the next token if it is a word.
fn word(tokens: &mut Tokens) -> Option<String> {
    tokens.next_if(|token| matches!(token, TokenTree::Ident(_))).map(|word| word.to_string())
}

/// Takes the next token if it is this one.
fn take(tokens: &mut Tokens, text: &str) -> bool {
    tokens
        .next_if(|token| !matches!(token, TokenTree::Group(_)) && token.to_string() == text)
        .is_some()
}

/// Takes a path, or a tree of them, that goes on from `path`. Returns each with the name that it brings in.
fn paths(tokens: &mut Tokens, mut path: Vec<String>) -> Vec<(String, Vec<String>)> {
    loop {
        if let Some(branches) = group(tokens, Delimiter::Brace) {
            let mut branches = branches.into_iter().peekable();
            let mut all = Vec::new();
            while branches.peek().is_some() {
                all.extend(paths(&mut branches, path.clone()));
                // The comma, or a star.
                branches.next();
            }
            return all;
        }
        let Some(name) = word(tokens) else { break };
        path.push(name);
        if !(take(tokens, ":") && take(tokens, ":")) {
            break;
        }
    }
    let alias = if take(tokens, "as") { word(tokens) } else { None };
    let name = alias.or_else(|| path.iter().rfind(|name| *name != "self").cloned());
    name.map(|name| (name, path)).into_iter().collect()
}
