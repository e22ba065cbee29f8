//! The files that `init` writes: all of them, or none.
//!
//! The configuration is written first, under another name, and is renamed last. While that draft
//! exists, a token file beside it is known to come from a run that was killed.

use std::{
    fs::{self, File, TryLockError},
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, bail};

use crate::{config::StoreLocation, store::Store};

/// Where the token of the configuration `file` goes.
pub fn token_file(file: &Path) -> PathBuf {
    file.with_file_name("token")
}

fn draft_file(file: &Path) -> PathBuf {
    file.with_added_extension("unfinished")
}

/// A link that leads nowhere counts too.
pub fn exists(file: &Path) -> bool {
    file.symlink_metadata().is_ok()
}

/// Refuses a place where something would be overwritten.
pub fn check_free(file: &Path) -> Result<()> {
    let token = token_file(file);
    let is_token_taken = exists(&token) && !exists(&draft_file(file));
    for (path, is_taken) in [(file, exists(file)), (&token, is_token_taken)] {
        if is_taken {
            bail!(
                "{} exists already; move it away, or pass another --config",
                path.display()
            );
        }
    }
    Ok(())
}

/// Files under way. Dropping this removes all that it has made.
pub struct Draft {
    file: PathBuf,
    /// Files and folders, oldest first.
    made: Vec<PathBuf>,
    /// The folder, locked against another `init`.
    folder: Option<File>,
}

impl Draft {
    /// Makes the folder, clears away what a killed run left, and writes the settings as a draft.
    pub fn begin(file: &Path, settings: &str, store: &StoreLocation) -> Result<Self> {
        let mut draft = Self {
            file: file.to_owned(),
            made: Vec::new(),
            folder: None,
        };
        let folder = file
            .parent()
            .filter(|folder| *folder != Path::new(""))
            .unwrap_or(Path::new("."));
        let missing = folder
            .ancestors()
            .take_while(|folder| *folder != Path::new("") && !exists(folder));
        draft.made = missing.map(Path::to_owned).collect();
        draft.made.reverse();
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;

        let handle =
            File::open(folder).with_context(|| format!("cannot open {}", folder.display()))?;
        // Some network file systems have no locks, which is no reason to stop.
        if matches!(handle.try_lock(), Err(TryLockError::WouldBlock)) {
            bail!(
                "another `astrocyte init` is writing to {}; wait for it",
                folder.display()
            );
        }
        draft.folder = Some(handle);
        check_free(file)?;
        let mut leftovers = vec![token_file(file), draft_file(file)];
        if let StoreLocation::Sqlite(path) = store
            && exists(&draft_file(file))
            && fs::metadata(path).is_ok_and(|store| store.len() == 0)
        {
            leftovers.insert(0, path.clone());
        }
        for leftover in leftovers.iter().filter(|path| exists(path)) {
            fs::remove_file(leftover)
                .with_context(|| format!("cannot remove {}", leftover.display()))?;
        }
        draft.write(draft_file(file), 0o644, settings)?;
        Ok(draft)
    }

    fn write(&mut self, path: PathBuf, mode: u32, text: &str) -> Result<()> {
        let failed = || {
            format!(
                "cannot write {}; pass a --config in a folder that takes files",
                path.display()
            )
        };
        let created = File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&path);
        let mut file = created.with_context(failed)?;
        self.made.push(path.clone());
        file.write_all(text.as_bytes())
            .and_then(|()| file.sync_all())
            .with_context(failed)
    }

    /// Writes the token, and creates and opens the store. A store that is there already is kept.
    pub async fn add_token_and_store(
        &mut self,
        token: &str,
        store: &StoreLocation,
    ) -> Result<Store> {
        self.write(token_file(&self.file), 0o600, &format!("{token}\n"))?;
        if let StoreLocation::Sqlite(path) = store
            && !exists(path)
        {
            for suffix in ["", "-wal", "-shm", "-lock", "-journal"] {
                let mut name = path.clone().into_os_string();
                name.push(suffix);
                self.made.push(name.into());
            }
        }
        Store::open(store)
            .await
            .with_context(|| format!("cannot create the store ({store})"))
    }

    /// Puts the configuration in place, and keeps all the files.
    pub fn finish(mut self) -> Result<()> {
        fs::rename(draft_file(&self.file), &self.file)
            .with_context(|| format!("cannot write {}", self.file.display()))?;
        self.made.clear();
        if let Some(folder) = &self.folder {
            // Not every file system can sync a folder.
            let _ = folder.sync_all();
        }
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        for path in self.made.iter().rev() {
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}
