//! Imports run one way. Each crate's first page has a table of its layers, and this holds it to that.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

/// The modules in the table of a crate's root file, from the lowest layer up.
fn layers(root: &Path) -> Vec<String> {
    let text = fs::read_to_string(root).unwrap();
    let rows = text.lines().filter_map(|line| line.strip_prefix("//! | `")?.split_once('`'));
    rows.map(|(module, _)| module.into()).collect()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// The first name of every path that begins with `crate::`, outside comments.
fn imports(source: &str) -> BTreeSet<String> {
    let code: String = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let first_name = |text: &str| {
        text.trim().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect::<String>()
    };
    let mut names = BTreeSet::new();
    for path in code.split("crate::").skip(1) {
        let mut depth = 0;
        names.insert(first_name(path));
        for (at, c) in path.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => _ = names.insert(first_name(&path[at + 1..])),
                _ => {}
            }
        }
    }
    // `seeded` is the root's setting for property tests.
    names.retain(|name| !name.is_empty() && name != "seeded");
    names
}

/// `apart` are layers that may not import each other either.
fn check(root: &str, apart: &[&str]) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(root);
    let source = root.parent().unwrap();
    let layers = layers(&root);
    for file in files_in(source).into_iter().filter(|file| *file != root) {
        let layer = file.strip_prefix(source).unwrap().iter().next().unwrap().to_str().unwrap();
        let height = layers.iter().position(|known| known == layer);
        let below = &layers[..height.unwrap_or_else(|| panic!("{root:?} does not list {layer}"))];
        for import in
            imports(&fs::read_to_string(&file).unwrap()).iter().filter(|name| *name != layer)
        {
            let is_sibling = apart.contains(&layer) && apart.contains(&import.as_str());
            assert!(below.contains(import) && !is_sibling, "{file:?} imports {import}");
        }
    }
}

#[test]
fn no_module_imports_a_layer_above_its_own() {
    check("src/main.rs", &[]);
    check("../control-plane/src/lib.rs", &[]);
    let parts =
        ["clients", "trunk", "origin", "destination", "pool", "connection", "announcer", "observe"];
    check("switch/src/lib.rs", &parts);
}

#[test]
fn imports_are_found_however_they_are_written() {
    let source = "use crate::{a::{x, y}, b};\n// crate::c\nfn f() { crate::d::g(e, {h}) }";
    assert_eq!(imports(source), ["a", "b", "d"].map(String::from).into());
}
