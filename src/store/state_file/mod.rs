//! Keeps quotas and bans across restarts. Memory stays the truth, and a thread copies it to disk.

mod format;
mod open;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use redb::{Database, ReadableDatabase, ReadableTable, TableError, TableHandle};

use super::memory::Registry;
use super::{HashKey, KeyHash};
use crate::telemetry::StoreStats;
use crate::time::clock;
pub use format::Kind;
use format::Rows;

const WRITE_EVERY: Duration = Duration::from_millis(300);
const RETRY_EVERY: Duration = Duration::from_secs(2);
const PURGE_EVERY: Duration = Duration::from_secs(6 * 3600);

pub struct StateFile {
    pub hash_key: HashKey,
    pub stats: StoreStats,
    writer: Mutex<Writer>,
}

/// A registry, and where it is kept.
pub struct Kept {
    pub kind: Kind,
    pub rule: String,
    pub registry: Registry,
}

#[derive(Default)]
struct Writer {
    path: PathBuf,
    /// `None` after a write has failed, since redb then has to be opened again.
    database: Option<Database>,
    kept: Vec<Kept>,
    last_purge: Option<Instant>,
    closed: bool,
}

impl StateFile {
    pub fn open(path: &Path) -> io::Result<Arc<Self>> {
        let (database, hash_key) = open::open(path)?;
        let writer = Writer { path: path.into(), database: Some(database), ..Writer::default() };
        let file = Arc::new(Self { hash_key, stats: StoreStats::default(), writer: writer.into() });
        let weak = Arc::downgrade(&file);
        std::thread::Builder::new().name("state-file".into()).spawn(move || keep_writing(&weak))?;
        Ok(file)
    }

    /// From now on these are kept. Those that are new to it are first filled from the file.
    pub fn keep(&self, registries: Vec<Kept>) -> io::Result<()> {
        let mut writer = self.writer();
        self.write(&mut writer);
        writer.kept = registries;
        let Some(database) = &writer.database else { return Ok(()) };
        load_new(database, &writer.kept).map_err(|error| {
            let path = writer.path.display();
            io::Error::other(format!("cannot read the state file {path}: {error}"))
        })
    }

    /// Writes what is left, and marks the file as cleanly closed.
    pub fn close(&self) {
        let mut writer = self.writer();
        self.write(&mut writer);
        writer.closed = true;
        writer.database = None;
    }

    fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self, writer: &mut Writer) {
        if writer.closed {
            return;
        }
        let started = Instant::now();
        match writer.write(&self.hash_key) {
            Ok(false) => {}
            Ok(true) => {
                self.stats.took(started.elapsed());
                if self.stats.recovered() {
                    tracing::info!("the state file is being written again");
                }
            }
            Err(error) => {
                if self.stats.failed(&error) {
                    tracing::error!(
                        "cannot write the state file, so quotas and bans are in memory only: {error}"
                    );
                }
            }
        }
    }
}

fn keep_writing(file: &Weak<StateFile>) {
    let mut pause = WRITE_EVERY;
    loop {
        std::thread::sleep(pause);
        let Some(file) = file.upgrade() else { return };
        file.write(&mut file.writer());
        pause = if file.stats.last_error().is_some() { RETRY_EVERY } else { WRITE_EVERY };
    }
}

impl Writer {
    /// Says whether there was anything to write.
    fn write(&mut self, hash_key: &HashKey) -> Result<bool, redb::Error> {
        // The changes of a write that failed are lost, so the next one writes everything.
        let changes =
            |kept: &Kept| kept.registry.take_changes().filter(|_| self.database.is_some());
        let changes: Vec<_> = self.kept.iter().map(changes).collect();
        let purge = self.last_purge.is_none_or(|time| time.elapsed() > PURGE_EVERY);
        let is_unchanged = changes.iter().all(|keys| keys.as_ref().is_some_and(Vec::is_empty));
        if is_unchanged && !purge && self.database.is_some() {
            return Ok(false);
        }
        let database =
            self.database.take().map_or_else(|| open::reopen(&self.path, hash_key), Ok)?;
        load_new(&database, &self.kept)?;
        let write = open::begin_write(&database)?;
        if purge {
            purge_expired(&write)?;
        }
        for (kept, keys) in self.kept.iter().zip(changes) {
            save(&write, kept, keys)?;
        }
        write.commit()?;
        self.database = Some(database);
        self.last_purge = if purge { Some(Instant::now()) } else { self.last_purge };
        Ok(true)
    }
}

/// `None` saves every key.
fn save(
    write: &redb::WriteTransaction,
    kept: &Kept,
    changed: Option<Vec<KeyHash>>,
) -> Result<(), redb::Error> {
    let name = kept.kind.table_name(&kept.rule);
    let mut keys = match changed {
        Some(keys) if keys.is_empty() => return Ok(()),
        Some(keys) => keys,
        None => write.delete_table(Rows::new(&name)).map(|_| kept.registry.keys())?,
    };
    keys.sort_unstable();
    let mut table = write.open_table(Rows::new(&name))?;
    let now = clock::now();
    for key in keys {
        match kept.registry.read(key, now, |bucket, time_left| format::row(bucket, time_left, now))
        {
            Some(row) => table.insert(key.to_bytes(), row)?,
            None => table.remove(key.to_bytes())?,
        };
    }
    Ok(())
}

fn load_new(database: &Database, all: &[Kept]) -> Result<(), redb::Error> {
    for kept in all.iter().filter(|kept| !kept.registry.has_journal()) {
        load(database, kept)?;
        kept.registry.start_journal();
    }
    Ok(())
}

fn load(database: &Database, kept: &Kept) -> Result<(), redb::Error> {
    let table =
        match database.begin_read()?.open_table(Rows::new(&kept.kind.table_name(&kept.rule))) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(()),
            table => table?,
        };
    let now = clock::now();
    let mut left_out = 0;
    for entry in table.iter()? {
        let (key, row) = entry?;
        let (bucket, time_left) = kept.kind.bucket(row.value(), now);
        if !time_left.is_zero()
            && !kept.registry.restore(KeyHash::from_bytes(key.value()), bucket, time_left, now)
        {
            left_out += 1;
        }
    }
    if left_out > 0 {
        tracing::warn!(rule = kept.rule, left_out, "the state file has more keys than max_buckets");
    }
    Ok(())
}

/// Also in the tables of rules that the configuration has lost.
fn purge_expired(write: &redb::WriteTransaction) -> Result<(), redb::Error> {
    let now = clock::now().wall;
    let names: Vec<String> = write.list_tables()?.map(|table| table.name().to_owned()).collect();
    for name in names.iter().filter(|name| *name != format::META.name()) {
        write.open_table(Rows::new(name))?.retain(|_, (expires, ..)| expires > now.0)?;
    }
    Ok(())
}
