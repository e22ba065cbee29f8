//! Lets other requests run during long work on a large body.

use std::time::{Duration, Instant};

/// How many bytes are worked on at a stretch.
pub const STRETCH: usize = 256 * 1024;
/// How long a thread works before it offers its core to the others.
const THREAD_STRETCH: Duration = Duration::from_micros(400);
/// How many bytes a thread works on between two looks at the clock.
const BYTES_BETWEEN_CHECKS: usize = 32 * 1024;

/// Counts the bytes that a task has worked on since it last yielded. tokio's own budget counts
/// operations, and would let one task copy 16 MB at a stretch.
#[derive(Default)]
pub struct Pace(usize);

impl Pace {
    /// Notes work on so many bytes, and yields after each stretch.
    pub async fn after(&mut self, bytes: usize) {
        self.0 += bytes;
        if self.0 >= STRETCH {
            self.0 = 0;
            tokio::task::yield_now().await;
        }
    }
}

/// The same for work on a thread of its own. Where that shares a core with a serving thread, the
/// kernel would let it run for several milliseconds at a stretch.
#[derive(Default)]
pub struct ThreadPace {
    unchecked_bytes: usize,
    working_since: Option<Instant>,
}

impl ThreadPace {
    /// Notes work on so many bytes, and offers the core to other threads after each stretch.
    pub fn after(&mut self, bytes: usize) {
        self.unchecked_bytes += bytes;
        if self.unchecked_bytes < BYTES_BETWEEN_CHECKS {
            return;
        }
        self.unchecked_bytes = 0;
        let since = self.working_since.get_or_insert_with(Instant::now);
        if since.elapsed() >= THREAD_STRETCH {
            std::thread::yield_now();
            *since = Instant::now();
        }
    }
}
