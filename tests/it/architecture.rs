//! The rules on imports that `docs/architecture.md` states, held against the source files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::harness::ROOT;

/// Each source file with its code, without comments and without its tests.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(sources(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines = code
                .lines()
                .filter(|line| !line.trim_start().starts_with("//"));
            files.push((path, lines.collect::<Vec<_>>().join("\n")));
        }
    }
    files
}

/// The first names in the paths that start with `root`, as `a` and `b` in `root::{a::X, b}`.
fn imported_from(code: &str, root: &str) -> Vec<String> {
    let first_name = |path: &str| -> String {
        path.trim_start()
            .chars()
            .take_while(|it| it.is_alphanumeric() || *it == '_')
            .collect()
    };
    let mut names = Vec::new();
    for path in code.split(&format!("{root}::")).skip(1) {
        names.push(first_name(path));
        let mut depth = 0;
        for (offset, character) in path.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            if depth == 0 {
                break;
            }
            if depth == 1 && matches!(character, '{' | ',') {
                names.push(first_name(&path[offset + 1..]));
            }
        }
    }
    names
}

#[test]
fn only_the_app_and_its_front_ends_import_a_feature() {
    let source = Path::new(ROOT).join("src");
    let app = fs::read_to_string(source.join("app.rs")).unwrap();
    let registered = app.split("Registration::of::<").skip(1);
    let features: Vec<_> = registered
        .map(|rest| rest.split('>').next().unwrap().to_lowercase())
        .collect();
    assert!(features.len() >= 5 && features.iter().all(|name| source.join(name).is_dir()));

    for (path, code) in sources(&source) {
        let module = path
            .strip_prefix(&source)
            .unwrap()
            .iter()
            .next()
            .unwrap()
            .to_str()
            .unwrap();
        for name in imported_from(&code, "crate") {
            let is_allowed = [name.as_str(), "app.rs", "cli", "console"].contains(&module);
            assert!(
                is_allowed || !features.contains(&name),
                "{} imports {name}",
                path.display()
            );
        }
        if ["pipeline", "endpoint"].contains(&module) {
            let code = code.to_lowercase();
            assert!(
                features.iter().all(|name| !code.contains(name)),
                "{}",
                path.display()
            );
        }
    }
}

#[test]
fn no_two_files_of_a_folder_import_each_other() {
    let files = sources(&Path::new(ROOT).join("src"));
    let imports = |(path, code): &(PathBuf, String), other: &Path| {
        let is_top = path.parent().unwrap().ends_with("src");
        let name = other.file_stem().unwrap().to_str().unwrap();
        let names = imported_from(code, if is_top { "crate" } else { "super" });
        path != other && path.parent() == other.parent() && names.iter().any(|it| it == name)
    };
    let mut imports_seen = 0;
    for one in &files {
        for other in files
            .iter()
            .filter(|other| other.0.parent() == one.0.parent() && imports(one, &other.0))
        {
            imports_seen += 1;
            assert!(
                !imports(other, &one.0),
                "{} and {}",
                one.0.display(),
                other.0.display()
            );
        }
    }
    assert!(imports_seen > 50);
}
