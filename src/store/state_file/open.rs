//! Opens the state file, and writes nothing to one that turns out to be unfit.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use redb::backends::InMemoryBackend;
use redb::{Builder, Database, DatabaseError, StorageBackend, WriteTransaction};

use super::format;
use super::format::{Header, VERSION};
use crate::store::HashKey;

const CACHE_BYTES: usize = 16 << 20;
const START_AFRESH: &str = "restore it from a backup, or move it away to start with nothing used";

/// Opens or creates the file, and returns it with the hash key that its rows were made with.
pub fn open(path: &Path) -> io::Result<(Database, HashKey)> {
    let described = |cause| io::Error::other(format!("the state file {} {cause}", path.display()));
    let key = read_hash_key(path).map_err(described)?;
    let key = key.map_or_else(HashKey::random, Ok)?;
    let database = reopen(path, &key).map_err(|error| format!("cannot be written: {error}"));
    Ok((database.map_err(described)?, key))
}

/// `None` for a new file. An error completes the sentence "the state file PATH ...".
fn read_hash_key(path: &Path) -> Result<Option<HashKey>, String> {
    // It contains the hash key, so only its owner may read it.
    let file = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
    let metadata = file.and_then(|file| file.metadata()).map_err(|error| {
        format!("cannot be opened: {error}; check its directory and permissions")
    })?;
    if !metadata.is_file() {
        return Err("is not a regular file".into());
    }
    let header = if metadata.len() == 0 { Ok(Header::Blank) } else { inspect(path) };
    match header {
        Ok(Header::Blank) => {
            tracing::info!("starting a new state file at {}", path.display());
            Ok(None)
        }
        Ok(Header::Current(key)) => Ok(Some(key)),
        Ok(Header::Version(version)) => Err(format!(
            "has format version {version}, which is newer than this program's {VERSION}; upgrade Tidegate"
        )),
        Ok(Header::Foreign) => Err("is some other program's database; name another path".into()),
        Err(redb::Error::DatabaseAlreadyOpen) => {
            Err("is in use by another process; give each instance its own".into())
        }
        Err(error) => Err(format!("is damaged or is no state file ({error}); {START_AFRESH}")),
    }
}

/// Opens for writing a file that is known to be ours.
pub fn reopen(path: &Path, key: &HashKey) -> Result<Database, redb::Error> {
    let database = Builder::new().set_cache_size(CACHE_BYTES).create(path)?;
    let write = begin_write(&database)?;
    format::write_header(&write, key)?;
    write.commit()?;
    Ok(database)
}

/// Starts a transaction with two-phase commit.
pub fn begin_write(database: &Database) -> Result<WriteTransaction, redb::Error> {
    let mut write = database.begin_write()?;
    // Otherwise damage to the last commit would look like a crash, and be rolled back unnoticed.
    write.set_two_phase_commit(true);
    Ok(write)
}

/// Verifies every page. A file left by a crash needs repair first, which is tried on a copy.
fn inspect(path: &Path) -> Result<Header, redb::Error> {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    match builder.open_read_only(path) {
        Ok(database) => format::read_header(&database),
        Err(DatabaseError::RepairAborted) => {
            let (bytes, copy) = (std::fs::read(path)?, InMemoryBackend::new());
            copy.set_len(bytes.len() as u64).map_err(io::Error::other)?;
            copy.write(0, &bytes).map_err(io::Error::other)?;
            drop(bytes);
            format::read_header(&builder.create_with_backend(copy)?)
        }
        Err(error) => Err(error.into()),
    }
}
