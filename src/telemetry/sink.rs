//! Writes log lines from a thread of its own, so that a slow disk or pipe stalls no request.

use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::STATS;

/// Lines that would take the queue past this are dropped and counted.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// The pause after each write, which lets busy workers' lines go out in one system call.
const BATCH_PAUSE: Duration = Duration::from_millis(2);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

type Destination = Box<dyn Write + Send>;

/// A bounded queue of lines, and the thread that writes them.
pub struct Sink(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    writing: bool,
    closed: bool,
    /// Where the next batch and those after it go.
    redirection: Option<Destination>,
}

impl Sink {
    /// Starts the thread, which ends after the sink is dropped.
    pub fn start(destination: Destination) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let for_thread = shared.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || for_thread.drain(destination))?;
        Ok(Self(shared))
    }

    /// Queues a line, or drops it if the queue is full.
    pub fn send(&self, line: &[u8]) {
        let mut queue = self.0.lock();
        if queue.bytes.len() + line.len() > MAX_QUEUED_BYTES {
            STATS.dropped_log_lines.increment();
            return;
        }
        if queue.bytes.is_empty() && !queue.writing {
            self.0.changed.notify_all();
        }
        queue.bytes.extend_from_slice(line);
    }

    /// Switches to another destination, as after log rotation.
    pub fn redirect(&self, destination: Destination) {
        self.0.lock().redirection = Some(destination);
        self.0.changed.notify_all();
    }

    /// Waits, though not for ever, until every line has been written.
    pub fn flush(&self) {
        let busy = |queue: &mut Queue| queue.writing || !queue.bytes.is_empty();
        drop(self.0.changed.wait_timeout_while(self.0.lock(), FLUSH_TIMEOUT, busy));
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        self.0.lock().closed = true;
        self.0.changed.notify_all();
    }
}

impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.send(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn drain(&self, mut destination: Destination) {
        let (mut batch, mut is_torn) = (Vec::new(), false);
        while self.next_batch(&mut batch, &mut destination) {
            // Half a line that a full disk left must not spoil the next one.
            is_torn = is_torn && write_some(&mut destination, b"\n") == 0;
            let (written, lost) =
                batch.split_at(if is_torn { 0 } else { write_some(&mut destination, &batch) });
            is_torn |= written.last().is_some_and(|byte| *byte != b'\n');
            STATS.dropped_log_lines.add(lost.iter().filter(|byte| **byte == b'\n').count() as u64);
            batch.clear();
            std::thread::sleep(BATCH_PAUSE);
        }
    }

    fn next_batch(&self, batch: &mut Vec<u8>, destination: &mut Destination) -> bool {
        let mut queue = self.lock();
        queue.writing = false;
        self.changed.notify_all();
        let idle = |queue: &mut Queue| {
            queue.bytes.is_empty() && !queue.closed && queue.redirection.is_none()
        };
        let mut queue =
            self.changed.wait_while(queue, idle).unwrap_or_else(PoisonError::into_inner);
        std::mem::swap(&mut queue.bytes, batch);
        queue.writing = !batch.is_empty();
        if let Some(redirection) = queue.redirection.take() {
            *destination = redirection;
        }
        queue.writing || !queue.closed
    }
}

/// Says how much was written before any error.
fn write_some(destination: &mut Destination, bytes: &[u8]) -> usize {
    let mut written = 0;
    while written < bytes.len() {
        match destination.write(&bytes[written..]) {
            Ok(count @ 1..) => written += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => break,
        }
    }
    let _ = destination.flush();
    written
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Its content, and how much it has room for.
    #[derive(Clone, Default)]
    struct Disk(Arc<Mutex<(Vec<u8>, usize)>>);

    impl Write for Disk {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let (content, size) = &mut *self.0.lock().unwrap();
            let count = bytes.len().min(*size - content.len());
            content.extend(&bytes[..count]);
            Ok(count)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_line_after_a_full_disk_starts_on_a_line_of_its_own() {
        let disk = Disk::default();
        let sink = Sink::start(Box::new(disk.clone())).unwrap();
        for (size, line) in [(3, "first\n"), (3, "second\n"), (99, "third\n")] {
            disk.0.lock().unwrap().1 = size;
            sink.send(line.as_bytes());
            sink.flush();
        }
        assert_eq!(disk.0.lock().unwrap().0, b"fir\nthird\n");
    }
}
