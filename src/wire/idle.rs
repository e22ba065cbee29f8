//! Connections to a server that are open and wait for their next request.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Waker},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};

use super::stream::Stream;

/// A connection that stays idle from one sweep to the next is closed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
const MAX_IDLE_PER_THREAD: usize = 256;

/// Idle connections, in one stack for each thread so that no lock is contended.
pub struct IdleConnections(Box<[Mutex<Vec<Idle>>]>);

struct Idle {
    stream: Stream,
    swept: bool,
}

impl Idle {
    /// Whether the connection is still open, and the server has sent nothing on it.
    fn is_usable(&mut self) -> bool {
        // This costs no system call unless the reactor has seen the socket become readable.
        Pin::new(&mut self.stream)
            .poll_read(
                &mut Context::from_waker(Waker::noop()),
                &mut ReadBuf::new(&mut [0]),
            )
            .is_pending()
    }
}

impl IdleConnections {
    /// Makes an empty set for this many threads.
    pub fn new(threads: usize) -> Arc<Self> {
        Arc::new(Self((0..threads).map(|_| Mutex::default()).collect()))
    }

    /// Starts a task that closes unused connections for as long as this set exists.
    pub fn start_sweeping(self: &Arc<Self>) {
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                let Some(connections) = weak.upgrade() else {
                    break;
                };
                connections.sweep();
            }
        });
    }

    fn own_index(&self) -> usize {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        THREAD.with(|thread| thread % self.0.len())
    }

    /// Keeps a connection for a later request, or closes it if enough are kept.
    pub fn put(&self, stream: Stream) {
        let mut stack = self.0[self.own_index()].lock();
        if stack.len() < MAX_IDLE_PER_THREAD {
            stack.push(Idle {
                stream,
                swept: false,
            });
        }
    }

    /// Takes a usable connection. Tasks move between threads, so an empty stack borrows from the others.
    pub fn take(&self) -> Option<Stream> {
        let (others, own) = self.0.split_at(self.own_index());
        own.iter().chain(others).find_map(|stack| {
            let mut idle_ones = std::iter::from_fn(|| stack.lock().pop());
            idle_ones.find_map(|mut idle| idle.is_usable().then_some(idle.stream))
        })
    }

    fn sweep(&self) {
        for stack in &self.0 {
            stack
                .lock()
                .retain_mut(|idle| !std::mem::replace(&mut idle.swept, true) && idle.is_usable());
        }
    }
}
