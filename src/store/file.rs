//! The files of a SQLite store: the database, its write-ahead log, and a lock file.
//!
//! SQLite replays whatever log it finds beside a database, even one that was written for a file that
//! has since been replaced. So each checkpoint raises a number in the database's header and notes it
//! in the lock file. A database with a lower number is an older copy, and the log is not its own.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown},
    path::{Path, PathBuf},
    time::Duration,
};

use crate::matrix::{Error, Result, now_ms};

/// The suffix of the write-ahead log's file.
pub const LOG: &str = "-wal";
/// The suffix of the log's index.
pub const LOG_INDEX: &str = "-shm";
/// The suffix of the lock file.
pub const LOCK: &str = "-lock";
const LOCK_ATTEMPTS: usize = 200;
const LOCK_RETRY: Duration = Duration::from_millis(25);

/// Two numbers in a database's header. They never fall while the file stays the same one.
#[derive(Clone, Copy)]
pub struct Versions {
    pub user: i32,
    pub schema: i32,
}

/// A database's path, and this process's lock on it. Every process that uses the store holds the
/// lock shared. One that moves the store's files holds it alone.
pub struct StoreFile {
    pub path: PathBuf,
    lock: File,
}

/// The path with a suffix added to its file name.
pub fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Whether there is a file with something in it.
pub fn has_content(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|file| file.len() > 0)
}

/// Whether there is a file that SQLite would take for a new database. It does so for one byte too.
pub fn is_empty(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() <= 1)
}

/// Whether there is surely no database. A folder that this user may not read can hold one.
pub fn is_missing_or_empty(path: &Path) -> bool {
    fs::metadata(path).map_or_else(
        |error| error.kind() == io::ErrorKind::NotFound,
        |_| is_empty(path),
    )
}

/// Turns an I/O error into one that says what was tried, and on which file.
pub fn cannot(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Error + use<> {
    let what = format!("cannot {verb} {}", path.display());
    move |error| Error::Store(format!("{what}: {error}"))
}

/// The folder that holds a file.
pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// Opens or makes a file that only its owner can read. A store holds reports and the relay's key.
pub fn open_private(path: &Path) -> Result<File> {
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path);
    file.map_err(cannot("write", path))
}

/// Gives a file the owner of the store, or else of its folder, so that a command that root runs
/// leaves nothing that the server cannot open. Only root may do that, and only root needs to.
pub fn give_to_owner_of(store: &Path, file: &File) {
    if let Ok(model) = fs::metadata(store).or_else(|_| fs::metadata(folder_of(store)))
        && file.metadata().is_ok_and(|own| own.uid() != model.uid())
    {
        let _ = fchown(file, Some(model.uid()), Some(model.gid()));
    }
}

impl StoreFile {
    fn unlocked(path: &Path) -> Result<Self> {
        // SQLite keeps the log beside the file that a symbolic link leads to.
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let lock = open_private(&beside(&path, LOCK))?;
        give_to_owner_of(&path, &lock);
        Ok(Self { path, lock })
    }

    /// Whether an attempt to lock succeeded, on a lock file that nobody has removed meanwhile.
    fn holds(&self, attempt: Result<(), TryLockError>) -> Result<bool> {
        let path = beside(&self.path, LOCK);
        match attempt {
            Ok(()) => {
                let own = self.lock.metadata().map_err(cannot("read", &path))?;
                Ok(fs::metadata(&path).is_ok_and(|named| named.ino() == own.ino()))
            }
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(cannot("lock", &path)(error)),
        }
    }

    /// Takes the lock for ordinary use. The first process to come sets a stale log aside.
    pub async fn share(path: &Path) -> Result<Self> {
        for _ in 0..LOCK_ATTEMPTS {
            if let Some(file) = Self::take_alone(path)? {
                file.lock.unlock().map_err(cannot("unlock", path))?;
            }
            let file = Self::unlocked(path)?;
            if file.holds(file.lock.try_lock_shared())? {
                return Ok(file);
            }
            tokio::time::sleep(LOCK_RETRY).await;
        }
        Err(Error::Store(format!(
            "{} is being restored; try again when that has ended",
            path.display()
        )))
    }

    /// Takes the lock alone and sets a stale log aside. Gives nothing while the store is in use.
    pub fn take_alone(path: &Path) -> Result<Option<Self>> {
        let file = Self::unlocked(path)?;
        if !file.holds(file.lock.try_lock())? {
            return Ok(None);
        }
        if file.has_log() && !file.owns_log()? {
            let (log, aside) = (
                beside(&file.path, LOG),
                beside(&file.path, &format!("{LOG}.stale-{}", now_ms())),
            );
            fs::rename(&log, &aside).map_err(cannot("move", &log))?;
            let _ = fs::remove_file(beside(&file.path, LOG_INDEX));
            tracing::warn!(kept = %aside.display(), "the store's file was replaced, so the old write-ahead log is not replayed");
        }
        if !file.has_log() {
            file.forget_versions()?;
        }
        Ok(Some(file))
    }

    /// Whether the write-ahead log has anything in it.
    pub fn has_log(&self) -> bool {
        has_content(&beside(&self.path, LOG))
    }

    /// Closing a file drops all of a process's SQLite locks on it, so this needs the lock alone.
    fn owns_log(&self) -> Result<bool> {
        let mut header = [0; 64];
        match File::open(&self.path).and_then(|mut file| file.read_exact(&mut header)) {
            Ok(()) => {}
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
                ) =>
            {
                return Ok(false);
            }
            Err(error) => return Err(cannot("read", &self.path)(error)),
        }
        // The offsets are those of SQLite's file format. A backup is not in write-ahead mode.
        let is_in_wal_mode = header[18] == 2;
        let (numbers, _) = header.as_chunks::<4>();
        let (schema, user) = (
            i32::from_be_bytes(numbers[40 / 4]),
            i32::from_be_bytes(numbers[60 / 4]),
        );
        let is_older = self
            .noted_versions()
            .is_some_and(|noted| user < noted.user || schema < noted.schema);
        Ok(is_in_wal_mode && !is_older)
    }

    /// What the database's header held after the last checkpoint, if that is known.
    pub fn noted_versions(&self) -> Option<Versions> {
        let mut bytes = [[0; 4]; 2];
        self.lock.read_exact_at(bytes.as_flattened_mut(), 0).ok()?;
        let [user, schema] = bytes.map(i32::from_be_bytes);
        Some(Versions { user, schema })
    }

    /// Notes what the database's header holds. Call it only after a complete checkpoint.
    pub fn note_versions(&self, versions: Versions) -> Result<()> {
        let bytes = [versions.user, versions.schema].map(i32::to_be_bytes);
        self.lock
            .write_all_at(bytes.as_flattened(), 0)
            .map_err(cannot("write", &beside(&self.path, LOCK)))
    }

    fn forget_versions(&self) -> Result<()> {
        self.lock
            .set_len(0)
            .map_err(cannot("write", &beside(&self.path, LOCK)))
    }

    /// Gives up the lock. The last process removes the lock file, unless a log still needs it.
    pub fn release(&self) {
        if self.holds(self.lock.try_lock()).unwrap_or(false) && !self.has_log() {
            let _ = fs::remove_file(beside(&self.path, LOCK));
        }
        let _ = self.lock.unlock();
    }
}
