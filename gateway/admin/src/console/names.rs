//! Turns keys into paths that stay inside the folder in which an archive is unpacked, and that never collide.

use std::collections::{HashMap, HashSet};

/// About what one name costs in these tables and in the archive's directory, beside its text.
const OVERHEAD_BYTES: usize = 256;

#[derive(Default)]
pub(super) struct Names {
    /// The path of each folder, by its prefix. Both end in a slash.
    folders: HashMap<String, String>,
    /// Of files and folders alike, since a disk cannot have both `a` and `a/`.
    taken: HashSet<String>,
    collisions: u64,
    bytes: usize,
}

impl Names {
    /// The path of the folder that `key` is in, up to and with its last slash.
    pub fn folder(&mut self, key: &str) -> String {
        let (mut path, mut start) = (String::new(), 0);
        for (slash, _) in key.match_indices('/') {
            let prefix = &key[..=slash];
            path = match self.folders.get(prefix) {
                Some(known) => known.clone(),
                None => {
                    let new = self.claim(&path, &key[start..slash]) + "/";
                    self.bytes += prefix.len();
                    self.folders.insert(prefix.into(), new.clone());
                    new
                }
            };
            start = slash + 1;
        }
        path
    }

    pub fn file(&mut self, key: &str) -> String {
        let folder = self.folder(key);
        self.claim(&folder, key.rsplit('/').next().unwrap_or_default())
    }

    /// The memory that names have come to need since the last call.
    pub fn take_bytes(&mut self) -> usize {
        std::mem::take(&mut self.bytes)
    }

    fn claim(&mut self, folder: &str, name: &str) -> String {
        let name = harmless(name);
        let (stem, extension) = name.split_at(name.rfind('.').filter(|dot| *dot > 0).unwrap_or(name.len()));
        let mut path = format!("{folder}{name}");
        while !self.taken.insert(path.clone()) {
            self.collisions += 1;
            path = format!("{folder}{stem} ({}){extension}", self.collisions);
        }
        self.bytes += 3 * path.len() + OVERHEAD_BYTES;
        path
    }
}

/// Windows reads a backslash as a slash and a colon as a drive, and drops the spaces after `..`.
fn harmless(name: &str) -> String {
    if name.chars().all(|char| matches!(char, '.' | ' ')) {
        return "_".repeat(name.len().max(1));
    }
    name.replace(|char: char| matches!(char, '\\' | ':') || char.is_control(), "_")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_stay_inside_and_apart() {
        let mut names = Names::default();
        for (key, path) in [
            ("雪/100% a.txt", "雪/100% a.txt"),
            ("../x", "__/x"),
            ("__/x", "__ (1)/x"),
            ("../y", "__/y"),
            ("/etc//x", "_/etc/_/x"),
            ("C:\\..\\x.txt", "C__.._x.txt"),
            ("C__.._x.txt", "C__.._x (2).txt"),
            ("a", "a"),
            ("a/b", "a (3)/b"),
            ("a/", "a (3)/_"),
            (".. /\0", "___/_"),
        ] {
            assert_eq!(names.file(key), path);
        }
    }
}
