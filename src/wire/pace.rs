//! Lets other requests run during long work on a serving thread.
//!
//! tokio's own budget counts operations, and would let one task copy 16 MB at a stretch.

const STRETCH: usize = 256 * 1024;

/// Counts the bytes that a task has worked on since it last yielded.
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
